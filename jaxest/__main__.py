"""`python -m jaxest`."""

from jaxest._cli import main

main()
