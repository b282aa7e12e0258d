#!/usr/bin/env bash
# run.sh FOLDER [WORDS FOR THE DEMO]: `vagrant up` and the demo, on the box that is in FOLDER.
# libvirtd, its bridge and the guest live in namespaces that have no link to the outside, and
# end with this script.
set -euo pipefail
if (($$ != 1)); then
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    WORK=$work timeout --foreground -s KILL "${VM_TIMEOUT:-7200}" \
        unshare --net --mount-proc --pid --uts --ipc --kill-child bash "$0" "$@"
    exit
fi
trap 'exit 130' INT TERM # the first process of a namespace ignores them otherwise

checkout=$(realpath "$(dirname "$0")/../..")
folder=$(realpath "${1:?usage: run.sh FOLDER [WORDS FOR THE DEMO]}")
results=results/vagrant-$(date +%Y%m%d-%H%M%S)
shift

# libvirt's user, settings, sockets and disks must not reach the host.
for name in etc var; do
    mkdir "$WORK/$name" "$WORK/$name.work"
    mount -t overlay -o "lowerdir=/$name,upperdir=$WORK/$name,workdir=$WORK/$name.work" none /$name
done
mkdir -p /etc/libvirt /var/{lib,log}/libvirt
for name in /run /etc/libvirt; do mount -t tmpfs -o mode=755 none $name; done
mkdir -p "$WORK/libvirt/images"
mount --bind "$WORK/libvirt" /var/lib/libvirt
mount -t sysfs none /sys # this namespace's interfaces, and no cgroups
[[ ! -e /dev/kvm ]] || mount --bind /dev/null /dev/kvm
ip link set lo up

id libvirt-qemu &>/dev/null || useradd --system --user-group libvirt-qemu
cat >/etc/libvirt/qemu.conf <<CONF
user = "root"
group = "root"
dynamic_ownership = 0
security_driver = "none"
cgroup_controllers = []
namespaces = []
stdio_handler = "file"
CONF
echo 'auth_unix_rw = "none"' >/etc/libvirt/libvirtd.conf
libvirtd --daemon

# Vagrant merges this file with the project's. It holds only what emulation and the box need.
export VAGRANT_HOME=$WORK/home VAGRANT_DOTFILE_PATH=$WORK/machines VAGRANT_CHECKPOINT_DISABLE=1
mkdir "$VAGRANT_HOME"
cat >"$VAGRANT_HOME/Vagrantfile" <<RUBY
Vagrant.configure("2") do |config|
  config.vm.boot_timeout = 1800
  config.ssh.connect_timeout = 600
  config.ssh.keep_alive = false
  config.vm.provider "libvirt" do |box|
    box.driver = "qemu"
    box.cpu_mode = "custom"
    box.cpu_model = "Nehalem" # the oldest that numpy runs on
    box.kernel = "$folder/kernel"
    box.initrd = "$folder/initrd"
    # With fixed addresses, QEMU translates Python once and not again for each process.
    box.cmd_line = "root=/dev/vda rw net.ifnames=0 mitigations=off norandmaps " \\
                   "cryptomgr.notests init_on_alloc=0"
  end
end
RUBY

timed() {
    local TIMEFORMAT="test-vagrant: vagrant $1 took %0R s"
    time vagrant "$@" </dev/null
}

export FLUIDBED_BOX=local/debian-12 FLUIDBED_SHARE=virtiofs FLUIDBED_CPUS=1 FLUIDBED_WORKERS=0
cd "$checkout/vagrant"
timed box add --name $FLUIDBED_BOX "$folder/debian.box"
timed up --provider=libvirt
timed ssh -c "cd /fluidbed && sudo make demo ARGS=\"-o $results ${*@Q}\""
timed destroy --force
[[ -s $checkout/$results/report.html ]] || { echo "test-vagrant: no report on the host" >&2 && exit 1; }
echo "test-vagrant: passed; the report is $checkout/$results/report.html"
