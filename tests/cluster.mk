# Tests that need more than the default set-up: a batch system, parallel HDF5, or a long wait.

.PHONY: test-faults test-slurm test-mpio

test-faults: setup ## kill jobs at 50 random moments, and compare what they resume to
	$(PYTEST) -m validation tests/validation/test_faults.py

test-slurm: setup ## run the job templates on this machine's SLURM, with a requeue
	@command -v sbatch >/dev/null || { echo "test-slurm needs sbatch"; exit 1; }
	@mkdir -p $(OUT)
	$(PYTEST) -m slurm --basetemp $(OUT)/slurm tests/jobs/test_slurm.py

# Parallel h5py must be built for the system's MPI, so it gets a venv without the mpich wheel.
# On Debian: apt-get install libhdf5-openmpi-dev openmpi-bin pkg-config
MPIO_VENV ?= $(OUT)/mpio-venv
HDF5_PKGCONFIG_NAME ?= hdf5-openmpi
MPIO := PATH="$(abspath $(MPIO_VENV))/bin:$(subst $(BIN):,,$(PATH))" \
	OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMPI_MCA_rmaps_base_oversubscribe=1

# Without build isolation, or pip would compile mpi4py first.
$(MPIO_VENV)/.has-h5py:
	@pkg-config --exists $(HDF5_PKGCONFIG_NAME) || \
		{ echo "test-mpio needs parallel HDF5: see docs/cluster.md"; exit 1; }
	$(PYTHON) -m venv $(MPIO_VENV)
	$(MPIO) python -m pip install --quiet mpi4py numpy cython pkgconfig 'setuptools>=77' packaging
	$(MPIO) CFLAGS="-O0 -g0" CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=$(HDF5_PKGCONFIG_NAME) \
		python -m pip install --quiet --no-cache-dir --no-build-isolation --no-binary=h5py h5py
	@touch $@

$(MPIO_VENV)/.has-test: pyproject.toml $(MPIO_VENV)/.has-h5py
	$(MPIO) python -m pip install --quiet --editable . hypothesis pytest pytest-mpi
	@touch $@

test-mpio: $(MPIO_VENV)/.has-test ## build a parallel h5py, and write through its mpio driver
	$(MPIO) python -c 'import h5py; assert h5py.get_config().mpi, "this h5py is serial"'
	@set -e; for n in 2 3 6; do \
		echo "mpio on $$n ranks"; \
		$(MPIO) MPIEXEC_TIMEOUT=600 mpiexec -n $$n python -m mpi4py -m pytest -q -x \
			-p no:cacheprovider --with-mpi tests/mpi/test_blocks.py tests/mpi/test_campaign.py; \
	done
