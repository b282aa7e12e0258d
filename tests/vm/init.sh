#!/bin/sh
# The guest's first process: run the tests, hand their results to the host and power off.
. /settings
export HOME=/root LANG=C.UTF-8 PYTHONPATH=/code OPENBLAS_NUM_THREADS=1
export PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 PYTHONDONTWRITEBYTECODE=1 PYTHONHASHSEED=0
export FLUIDBED_POLL=0 # the guest skips idle time, which polling would make it execute
busybox mkdir -p /proc /sys /dev /run /tmp /root /host
busybox mount -t proc proc /proc
busybox mount -t sysfs sysfs /sys
busybox mount -t devtmpfs devtmpfs /dev
busybox mkdir /dev/shm

echo "Linux $(busybox uname -r)"
cd /code || exit
# Rewriting assertions would compile the tests again.
python -m pytest -v -rP --color=no --assert=plain --tb=short -p no:cacheprovider \
    --confcutdir=tests/vm --basetemp=/results tests/vm "$@"
status=$?

modprobe -a virtio_pci 9pnet_virtio 9p
busybox mount -t 9p -o trans=virtio,msize=512000 host /host
[ -d /results ] && busybox cp -r /results /host/
echo "$status" >/host/status
busybox umount /host
busybox poweroff -f
