#!/busybox sh
# The guest's first process. When it fails, the kernel panics and QEMU ends.
set -e
/busybox mkdir -p /bin /host /layer /guest
/busybox --install -s /bin
export PATH=/usr/sbin:/usr/bin:/sbin:/bin

for module in /modules/*; do insmod "$module"; done
mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
mount -t tmpfs tmpfs /layer
mkdir /layer/upper /layer/work
root=$(cat /guest-root)
mount -t overlay -o "lowerdir=/host$root,upperdir=/layer/upper,workdir=/layer/work" overlay /guest
if [ "$root" != / ]; then
    for name in checkout build all-modules; do
        folder=$(cat /$name)
        mkdir -p "/guest$folder"
        mount -o bind "/host$folder" "/guest$folder"
    done
fi
mount -t proc proc /guest/proc
mount -t sysfs sysfs /guest/sys
mount -t devtmpfs devtmpfs /guest/dev
mount -t tmpfs tmpfs /guest/run
mkdir -p /guest/dev/shm /guest/lib/modules
ln -s /proc/self/fd /guest/dev/fd
mount -t tmpfs tmpfs /guest/lib/modules
ln -s "$(cat /all-modules)" /guest/lib/modules/
cp /busybox /tests /guest/run

# With CI set, a test that cannot run fails. The mask holds the taints of a bad page, an oops and a
# warning. The reset ends QEMU without shutting the cards down, after which igb would oops if a
# zero-copy socket were still to close.
exec switch_root /guest /bin/sh -c '
    modprobe -a virtio_net igb veth tun pktgen
    CI=true RUST_TEST_THREADS=2 sh /run/tests
    failed=$?
    if [ $(($(cat /proc/sys/kernel/tainted) & 0x2a0)) != 0 ]; then
        /run/busybox dmesg | grep -E -A60 "WARNING:|BUG:"
        echo "vm: the kernel has reported a fault"
    elif [ $failed = 0 ]; then
        echo "vm: passed"
    fi
    /run/busybox stty -F /dev/console sane # Waits until all output has left.
    echo b >/proc/sysrq-trigger
'
