#!/bin/sh
# Three servers on this machine, on a directory that is removed afterwards. `make cluster` runs it.
# Usage: cluster.sh [WALNODE_BINARY [FLAG...]]. The flags go to each server, and PORT is the first's.
set -eu

walnode=${1:-walnode}
[ $# -eq 0 ] || shift
port=${PORT:-7470}
n1=127.0.0.1:$port n2=127.0.0.1:$((port + 1)) n3=127.0.0.1:$((port + 2))
data=$(mktemp -d)
pids=''

stop() {
    trap '' INT TERM HUP
    for pid in $pids; do
        kill "$pid" 2>/dev/null || true
    done
    wait
    rm -rf "$data"
}
trap stop EXIT
trap 'exit 0' INT TERM HUP

for member in "n1=$n1" "n2=$n2" "n3=$n3"; do
    WALNODE_DATA_DIR=$data "$walnode" serve --name "${member%=*}" --listen "${member#*=}" \
        --cluster "n1=$n1,n2=$n2,n3=$n3" "$@" 2>"$data/${member%=*}.log" &
    pids="$pids $!"
done

# A server that cannot start, as when its port is taken, ends at once and says why.
check_servers() {
    for pid in $pids; do
        kill -0 "$pid" 2>/dev/null || { cat "$data"/*.log >&2; exit 1; }
    done
}
until sleep 0.3 && check_servers && "$walnode" status --server "$n1,$n2,$n3" >"$data/status" 2>&1; do
    :
done
cat "$data/status"

cat <<TEXT

In another terminal:

  export WALNODE_SERVER=$n1,$n2,$n3
  echo '{"type":"wal_append","payload":"set x=1"}' | $walnode connect
  $walnode tail
  $walnode status

The processes of n1, n2 and n3 are$pids. Kill one, and the other two go on.
Their logs are in $data. Ctrl-C stops them, and removes that directory.
TEXT
wait
