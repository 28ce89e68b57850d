package tc

import (
	"fmt"
	"strconv"
	"strings"
)

// Prefix starts the address of a tc device.
const Prefix = "tc:"

// lastPort is the highest number of a port that OpenFlow 1.0 does not reserve.
const lastPort = 0xfeff

// An Address names a network device and says how to program it. It is written
// tc:DEVICE[,PORT=DEVICE]...[,offload=software|hardware|both].
type Address struct {
	Device  string
	Ports   map[uint32]string // the device of each OpenFlow port number
	Offload Offload
}

// Offload says where filters run.
type Offload string

// The places where filters can run.
const (
	Software Offload = "software" // tc's skip_hw
	Hardware Offload = "hardware" // tc's skip_sw
	Both     Offload = "both"
)

// ParseAddress reads an address. It does not look for the devices.
func ParseAddress(text string) (Address, error) {
	a, err := parseAddress(strings.TrimPrefix(text, Prefix))
	if err != nil {
		return Address{}, fmt.Errorf("address %.200q: %w", text, err)
	}
	return a, nil
}

func parseAddress(text string) (Address, error) {
	parts := strings.Split(text, ",")
	a := Address{Device: parts[0], Ports: map[uint32]string{}, Offload: Software}
	if err := checkDeviceName(a.Device); err != nil {
		return a, err
	}
	for _, option := range parts[1:] {
		key, value, _ := strings.Cut(option, "=")
		if key != "offload" {
			if err := a.addPort(key, value); err != nil {
				return a, err
			}
			continue
		}
		a.Offload = Offload(value)
		if a.Offload != Software && a.Offload != Hardware && a.Offload != Both {
			return a, fmt.Errorf("offload is %s, %s or %s", Software, Hardware, Both)
		}
	}
	return a, nil
}

func (a *Address) addPort(number, device string) error {
	port, err := strconv.ParseUint(number, 10, 64)
	if err != nil {
		return fmt.Errorf("unknown option %.40q: write PORT=DEVICE, as in 1=eth1, or offload=hardware", number)
	}
	if port < 1 || port > lastPort {
		return fmt.Errorf("port %d is out of range: give 1 to %d", port, lastPort)
	}
	for other, taken := range a.Ports {
		if other == uint32(port) {
			return fmt.Errorf("port %d is given twice", port)
		}
		if taken == device {
			return fmt.Errorf("%s is both port %d and port %d", device, other, port)
		}
	}
	a.Ports[uint32(port)] = device
	return checkDeviceName(device)
}

// checkDeviceName applies the kernel's rules for the name of a network device.
func checkDeviceName(name string) error {
	if name == "" || len(name) > 15 || strings.ContainsAny(name, "/: \t\n\x00") {
		return fmt.Errorf("%.40q is not the name of a network device, such as eth0", name)
	}
	return nil
}
