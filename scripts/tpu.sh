#!/usr/bin/env bash
# Installs this checkout's last commit on every host of a Cloud TPU, and runs one jaxsz command
# there. The hosts share no disk, so data and results belong in a bucket:
#
#   scripts/tpu.sh my-tpu us-central2-b train segmenter --data gs://b/store --out gs://b/runs/first
#
# After a preemption, create the TPU again and repeat the command.
set -euo pipefail

if (($# < 3)); then
    echo "Usage: $0 TPU ZONE COMMAND [ARGUMENT...]" >&2
    exit 2
fi
tpu=$1 zone=$2
shift 2

on_all_hosts() { gcloud compute tpus tpu-vm "$@" --zone="$zone" --worker=all; }

scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT
git -C "$(dirname "$0")/.." archive --output="$scratch/jaxsz.tar" HEAD
on_all_hosts scp "$scratch/jaxsz.tar" "$tpu:jaxsz.tar"

# uv brings a Python of its own, since that of a TPU image may be too old.
on_all_hosts ssh "$tpu" --command='set -e
    source=$(mktemp -d) && tar -xf jaxsz.tar -C "$source"
    python3 -m pip install --quiet --user uv
    python3 -m uv venv --quiet --allow-existing --python 3.12 jaxsz-env
    python3 -m uv pip install --quiet --python jaxsz-env --reinstall-package jaxsz "$source[tpu,gs]"'

on_all_hosts ssh "$tpu" --command="jaxsz-env/bin/jaxsz$(printf ' %q' "$@")"
