# Sourced by the other scripts: the variables that every run on one machine wants.

# One BLAS thread per rank: the ranks already fill the cores.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# On some hosts MPICH fails to start when UCX probes for network hardware.
export UCX_TLS=${UCX_TLS:-self,sm,tcp}
