#!/bin/sh
# Stores a cell, sends one training block of raw samples, and prints the reply.
#
#   adaf serve &
#   adaf simulate block.fc32 --num-blocks 1
#   sh estimate.sh block.cell.json block.fc32 80 128
#
# The arguments are the cell (JSON), a file of interleaved float32 I and Q, its samples per antenna, and
# its antennas. The prefix may be left on. ADAF_URL and ADAF_API_KEY are read if they are set.
set -eu
cell=$1 samples=$2 length=$3 antennas=$4

send() {
    curl --silent --show-error --fail-with-body --request "$1" "${ADAF_URL:-http://127.0.0.1:8000}$2" \
        ${ADAF_API_KEY:+--header "Authorization: Bearer $ADAF_API_KEY"} \
        --header 'Content-Type: application/json' --data-binary @-
}

stored=$(send PUT /cells/curl-example <"$cell") || { echo "$stored" >&2; exit 1; }

# The body goes through standard input, because a block is too long for an argument.
send POST /estimate <<JSON
{"cell_id": "curl-example", "include_weights": false,
 "training_block": {"dtype": "complex64", "shape": [$length, $antennas],
                    "data": "$(base64 <"$samples" | tr -d '\n')"}}
JSON
echo
