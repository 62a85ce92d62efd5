#!/usr/bin/env bash
# Searches for the highest rate at which no frame is lost (RFC 2544, section 26.1).
# TRIAL is a command that takes a rate and a time as its last arguments, as pktgen.sh does.
set -euo pipefail

usage() {
    echo "usage: [TRIAL_SECONDS=60] [PRECISION_PERCENT=1] $0 HIGHEST_FRAMES_PER_SECOND TRIAL..." >&2
    exit 2
}

(($# >= 2)) || usage
highest=$1 seconds=${TRIAL_SECONDS:-60} precision=${PRECISION_PERCENT:-1}
shift
for number in "$highest" "$seconds" "$precision"; do
    [[ $number =~ ^[1-9][0-9]*$ ]] || usage
done
step=$((highest * precision / 100 > 1 ? highest * precision / 100 : 1))

# A first trial lets the router resolve its neighbours.
"$@" "$step" 1 >/dev/null

passes=0 fails=$highest rate=$highest best=0 limited=
printf '%12s %12s %14s %14s\n' 'asked/s' 'offered/s' sent lost
while :; do
    result=$("$@" "$rate" "$seconds")
    read -r sent received offered <<<"$result"
    lost=$((sent > received ? sent - received : 0))
    printf '%12d %12d %14d %14d\n' "$rate" "$offered" "$sent" "$lost"
    if ((sent > 0 && lost == 0)); then
        passes=$rate best=$((offered > best ? offered : best))
        if ((offered * 100 < rate * 95)); then limited=yes; fi
    else
        fails=$rate
    fi
    if ((fails - passes <= step)); then break; fi
    rate=$(((passes + fails) / 2))
done

if ((best == 0)); then
    echo "Every trial lost frames." >&2
    exit 1
fi
echo "No-loss rate: $best frames a second"
if [[ $limited ]]; then echo "The tester fell short of the rate asked, so the router may do more."; fi
