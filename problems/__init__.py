"""Published studies, written against jaxest's public interface.

Each package has a `run(*, full=False)`, which returns the sections of its report by title.
"""
