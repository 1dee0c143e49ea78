"""The only importer of mpi4py: decomposition, halos and sharing out runs."""
