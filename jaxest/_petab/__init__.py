"""PEtab problems and their SBML models, as ordinary models and runs."""
