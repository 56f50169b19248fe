# Sourced by the other scripts: the variables that every run on one machine wants.

# One BLAS thread per rank: the ranks already fill the cores.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# On some hosts MPICH fails to start when UCX probes for network hardware.
export UCX_TLS=${UCX_TLS:-self,sm,tcp}

# Usage: activate PYTHON
# Puts that Python's compiler and MPI launcher first, and sets what conda's packages ask for.
activate() {
    local prefix=${1%/*/*} options=$- hook
    export PATH=${1%/*}:$PATH
    [[ -d $prefix/conda-meta && ${CONDA_PREFIX:-} != "$prefix" ]] || return 0
    export CONDA_PREFIX=$prefix
    set +eu # the hooks read unset variables
    for hook in "$prefix"/etc/conda/activate.d/*.sh; do
        [[ ! -f $hook ]] || source "$hook" >/dev/null
    done
    [[ $options != *e* ]] || set -e
    [[ $options != *u* ]] || set -u
}
