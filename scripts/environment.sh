# Sourced by the other scripts: makes .venv in the checkout if need be, and activates it.
# Usage:  . scripts/environment.sh EXTRAS
# Always give EXTRAS, as "" for none: a file sourced without arguments sees those of its caller.
extras=$1
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${HPCDUAL_VENV:-$root/.venv}

if [[ ! -x $venv/bin/pip ]]; then
    for python in ${PYTHON:-} python3 python3.14 python3.13 python3.12 python3.11 python ""; do
        [[ -n $python ]] || { echo "hpcdual needs Python 3.11 or later; set PYTHON to one" >&2; exit 1; }
        "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
    done
    "$python" -m venv "$venv"
fi
export PATH=$venv/bin:$PATH

stamp=$venv/installed-${extras:-plain}
if ! cmp -s "$root/pyproject.toml" "$stamp"; then
    echo "installing hpcdual into $venv" >&2
    python -m pip install --quiet --editable "$root${extras:+[$extras]}"
    if ! { command -v mpirun && python -c 'from mpi4py import MPI'; } >/dev/null 2>&1; then
        echo "no MPI was found, so the mpich wheel is installed too" >&2
        python -m pip install --quiet --editable "$root[mpich]"
    fi
    cp "$root/pyproject.toml" "$stamp"
fi

# Open MPI refuses root, as in a container, and more ranks than cores.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMPI_MCA_rmaps_base_oversubscribe=1
export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
