"""The only importer of h5py: results, snapshots and checkpoints."""
