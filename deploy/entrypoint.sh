#!/bin/sh
# Runs `freehold` with its arguments. Where INVITES names a folder, a member that is in no circle first waits there for a
# file of its own name. That holds its invite, or the word "found" for the one executor that is to found the circle.
set -eu

if [ -n "${INVITES:-}" ] && [ ! -e "$FREEHOLD_DATA/keys/circle" ]; then
  invite="$INVITES/$FREEHOLD_NAME"
  [ -s "$invite" ] || echo "Waiting for $invite." >&2
  until [ -s "$invite" ]; do sleep 1; done
  if [ "$(cat "$invite")" = found ]; then freehold init >&2; else freehold join "@$invite" >&2; fi
fi

exec freehold "$@"
