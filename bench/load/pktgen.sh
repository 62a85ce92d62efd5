#!/usr/bin/env bash
# One trial with the kernel's packet generator, for the two-port set-up of docs/load-testing.md.
# Prints the frames sent, the frames that came back, and the frames a second that were offered.
set -euo pipefail

usage() {
    echo "usage: [SIZE=64] [THREADS=1] $0 TX_PORT RX_PORT ROUTER_MAC FRAMES_PER_SECOND SECONDS" >&2
    exit 2
}

(($# == 5)) || usage
tx=$1 rx=$2 router_mac=$3 rate=$4 seconds=$5 size=${SIZE:-64} threads=${THREADS:-1}
for number in "$rate" "$seconds" "$size" "$threads"; do
    [[ $number =~ ^[1-9][0-9]*$ ]] || usage
done
[[ $router_mac =~ ^([[:xdigit:]]{2}:){5}[[:xdigit:]]{2}$ ]] || usage
# To pktgen, a count of zero means for ever.
((rate >= threads)) || usage

pktgen=/proc/net/pktgen
[[ -d $pktgen ]] || modprobe pktgen
queues=$(find "/sys/class/net/$tx/queues" -name 'tx-*' | wc -l)

# pktgen reports a bad command in the file, and not always as a failed write.
tell() {
    local file=$pktgen/$1 setting
    shift
    for setting; do
        if ! echo "$setting" >"$file" || [[ $(<"$file") != *"Result: OK"* ]]; then
            echo "pktgen refused \"$setting\": $(grep Result: "$file")" >&2
            exit 1
        fi
    done
}

trap 'echo reset >$pktgen/pgctrl' EXIT
for ((thread = 0; thread < threads; thread++)); do
    tell "kpktgend_$thread" rem_device_all "add_device $tx@$thread"
    # pktgen's size leaves out the frame check sequence.
    tell "$tx@$thread" "pkt_size $((size - 4))" \
        "ratep $((rate / threads))" "count $((rate / threads * seconds))" \
        "queue_map_min $((thread % queues))" "queue_map_max $((thread % queues))" \
        "dst_mac $router_mac" "src_min 198.18.0.2" "src_max 198.18.0.2" \
        "dst_min 198.19.1.0" "dst_max 198.19.255.254" "flag IPDST_RND" \
        "udp_src_min 1024" "udp_src_max 65535" "flag UDPSRC_RND"
done

counter=/sys/class/net/$rx/statistics/rx_packets
before=$(<"$counter")
# The write returns when the count is reached. A tester that is too slow for that is cut short.
timeout $((2 * seconds + 1)) bash -c "echo start >$pktgen/pgctrl" || (($? == 124))
echo stop >$pktgen/pgctrl
# RFC 2544, section 23: frames have two seconds to arrive.
sleep "${SETTLE:-2}"

awk -v received=$(($(<"$counter") - before)) '
    /pkts-sofar:/ { sent += $2 }
    $1 ~ /^[0-9]+pps$/ { offered += $1 }
    END { printf "%.0f %.0f %.0f\n", sent, received, offered }
' "$pktgen/$tx"@*
