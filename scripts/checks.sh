# Sourced by check-slurm and check-hosts: what both need. A check that cannot run fails.
install=${1:-}
. "$(dirname "${BASH_SOURCE[0]}")/environment.sh" ""
PATH=$PATH:/usr/sbin

fail() {
    echo "$(basename "$0"): $1" >&2
    exit 1
}

# Usage: require "COMMANDS" "DEBIAN PACKAGES"
require() {
    [[ $(id -u) == 0 ]] || fail "it needs root"
    hash $1 2>/dev/null && return
    [[ $install == --install ]] || fail "it needs $2; add --install"
    export DEBIAN_FRONTEND=noninteractive
    { apt-get update && apt-get install -y --no-install-recommends $2; } >/dev/null || fail "cannot install $2"
}

# Usage: await CONDITION [SECONDS]
await() {
    local deadline=$((SECONDS + ${2:-300}))
    until eval "$1"; do
        ((SECONDS < deadline)) || fail "timed out waiting for: $1"
        sleep 0.2
    done
}

# Usage: write_fit CONFIG. The fit is slow on purpose, to leave time for a fault; the result to compare
# with goes into the folder `alone`.
write_fit() {
    printf 'x,y\n0.1,0.2\n0.6,0.7\n0.9,0.4\n' >targets.csv
    cat >"$1" <<CONFIG
data: {uniform: {n: 30000}, values: sines}
kernel: {nu: 0.5, length_scale: 0.1}
regularization: 0.01
preconditioner: {neighbors: 1, landmarks: 0}
solver: {rtol: 1e-9, max_iterations: 5000, checkpoint_seconds: 0.2}
evaluate: {points: targets.csv}
report: false
CONFIG
    hpcdual run "$1" --output alone --set preconditioner=multiscale 2>alone.log
}

# Pieces of two generations show that the earlier one is whole.
await_checkpoint() {
    await "((\$(ls '$1/checkpoints' 2>/dev/null | cut -d- -f3 | sort -u | wc -l) > 1))"
}

# Usage: agrees FOLDER RANKS [KINDS OF REUSED WORK]...
agrees() {
    python - "$@" <<'PYTHON'
import json, sys
import numpy as np
folder, ranks, *reused = sys.argv[1:]
summary = json.load(open(f"{folder}/summary.json"))
found = summary["converged"], summary["ranks"], sorted(summary["reused"])
assert found == (True, int(ranks), sorted(reused)), found
ours, alone = (np.loadtxt(f"{name}/predictions.csv", delimiter=",", skiprows=1) for name in (folder, "alone"))
np.testing.assert_allclose(ours, alone, atol=1e-6)
PYTHON
}

# Usage: lock_holder FOLDER host|pid
lock_holder() {
    python -c 'import json, sys; print(json.load(open(sys.argv[1] + "/.lock"))[sys.argv[2]])' "$@"
}
