#!/bin/sh
# The main job, on a directory that is removed afterwards. `make demo` runs it.
set -eu

walnode=${1:-walnode}
data=$(mktemp -d)
trap 'rm -rf "$data"' EXIT

# Starts a node, sends it each argument, and shows both sides.
exchange() {
    printf '> %s\n' "$@"
    printf '%s\n' "$@" | "$walnode" --data-dir "$data"
}

echo '# Append, take a snapshot, compact, and append once more.'
exchange \
    '{"type":"wal_append","payload":"set x=1"}' \
    '{"type":"wal_append","payload":"set y=2"}' \
    '{"type":"wal_snapshot"}' \
    '{"type":"wal_compact"}' \
    '{"type":"wal_append","payload":"set x=3"}'

echo
echo '# Restart: the node loads the snapshot and replays the tail.'
exchange \
    '{"type":"wal_recover"}' \
    '{"type":"wal_read","offset":2}' \
    '{"type":"read","key":"y"}'
