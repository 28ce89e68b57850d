package tc

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"runtime"

	"tailor/internal/openflow/ofp"
)

// newTranslator looks an address's devices up, and asks what this kernel can do.
func newTranslator(a Address) (*translator, error) {
	if runtime.GOOS != "linux" {
		return nil, fmt.Errorf("tc is a part of Linux, and this is %s", runtime.GOOS)
	}
	release, _ := os.ReadFile("/proc/sys/kernel/osrelease") // an unknown kernel counts as old
	t := &translator{ports: map[uint32]link{}, offload: a.Offload, countsVLANs: releaseAtLeast(string(release), 5, 19)}
	var err error
	if t.ingress, err = findLink(a.Device); err != nil {
		return nil, err
	}
	for port, name := range a.Ports {
		if t.ports[port], err = findLink(name); err != nil {
			return nil, fmt.Errorf("port %d: %w", port, err)
		}
	}
	path, _ := os.Readlink(filepath.Join("/sys/class/net", a.Device, "device", "driver")) // a virtual device has none
	_, driver := filepath.Split(path)
	return t, t.useDriver(driver)
}

// datapathID is the device's Ethernet address, as is usual for a switch.
func (t *translator) datapathID() (id uint64) {
	device, err := net.InterfaceByIndex(int(t.ingress.index))
	if err != nil {
		return uint64(t.ingress.index)
	}
	for _, b := range device.HardwareAddr {
		id = id<<8 | uint64(b)
	}
	return id
}

func (t *translator) description() ofp.Desc {
	return ofp.Desc{Manufacturer: "tailor", Hardware: "Linux tc", Software: "flower, offload=" + string(t.offload), Datapath: t.ingress.name}
}

func findLink(name string) (link, error) {
	device, err := net.InterfaceByName(name)
	if err != nil {
		return link{}, fmt.Errorf("no network device is called %s (see \"ip link\"): %w", name, err)
	}
	return link{name, uint32(device.Index)}, nil
}

func releaseAtLeast(release string, wantMajor, wantMinor int) bool {
	var major, minor int
	_, _ = fmt.Sscanf(release, "%d.%d", &major, &minor) // what is not read stays zero
	return major > wantMajor || (major == wantMajor && minor >= wantMinor)
}
