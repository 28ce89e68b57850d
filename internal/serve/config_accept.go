package serve

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"tailor/internal/bus"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
)

// This file has the part of the configuration that is about switches which dial in unannounced.

// A Model gives settings to the admitted switches whose description it fits.
type Model struct {
	// Description is text to find, in any case, in the switch's manufacturer, hardware, software,
	// serial number or datapath description.
	Description string `yaml:"description"`
	Settings    `yaml:",inline"`
}

func (m Model) fits(d ofp.Desc) bool {
	text := strings.Join([]string{d.Manufacturer, d.Hardware, d.Software, d.Serial, d.Datapath}, "\n")
	return strings.Contains(strings.ToLower(text), strings.ToLower(m.Description))
}

// forArrival returns the name and the settings of an admitted switch.
func (c *Config) forArrival(a ofconn.Arrival) (name string, settings Settings) {
	name, settings = bus.DefaultName(a.DatapathID), c.Defaults
	if i := slices.IndexFunc(c.Models, func(m Model) bool { return m.fits(a.Description) }); i >= 0 {
		settings = c.Models[i].over(settings)
	}
	for given, sw := range c.Switches {
		if !sw.dialsIn() {
			continue
		}
		id, _ := ofconn.ParseDatapathID(sw.DatapathID) // the configuration has been checked
		if id == a.DatapathID {
			return given, sw.over(settings)
		}
	}
	return name, settings
}

// dialsIn reports whether the switch is known by its datapath id, and comes by way of Config.Accept.
func (sw Switch) dialsIn() bool { return sw.DatapathID != "" }

// parseNetworks reads networks such as 192.0.2.0/24, and single addresses.
func parseNetworks(texts []string) (networks []netip.Prefix, bad *badSetting) {
	for i, text := range texts {
		network, err := netip.ParsePrefix(text)
		if host, hostErr := netip.ParseAddr(text); hostErr == nil {
			network, err = host.Prefix(host.BitLen())
		}
		if err != nil {
			return nil, &badSetting{[]string{"allow", strconv.Itoa(i)}, fmt.Errorf("--allow %.60q: write a network such as 192.0.2.0/24, or one address", text)}
		}
		networks = append(networks, network)
	}
	return networks, nil
}

func (c Config) checkAdmission(profiles profileCache) *badSetting {
	if _, bad := parseNetworks(c.Allow); bad != nil {
		return bad
	}
	if c.MaxSwitches < 0 || c.MaxSwitches > bus.MaxSwitches {
		return badf("max_switches", "a limit of %d switches is out of range: give 1 to %d", c.MaxSwitches, bus.MaxSwitches)
	}
	if _, err := ofconn.ParseAddress(c.Accept); c.Accept != "" && err != nil {
		return badf("accept", "%w", err)
	}
	for i, address := range c.Controllers {
		if _, err := ofconn.ParseAddress(address); err != nil {
			return &badSetting{[]string{"controllers", strconv.Itoa(i)}, err}
		}
	}
	for i, model := range c.Models {
		_, bad := model.resolve(profiles)
		if model.Description == "" {
			bad = badf("description", "a model needs a description: text that the switch's own contains")
		}
		if bad != nil {
			return &badSetting{append([]string{"models", strconv.Itoa(i)}, bad.path...), bad.error}
		}
	}
	return nil
}

// checkWhole finds what is wrong with the flags and the file together.
func (c Config) checkWhole() error {
	if err := c.check(); err != nil {
		return err
	}
	needsAccept := len(c.Allow) > 0 || len(c.Models) > 0 || len(c.names()) < len(c.Switches)
	switch {
	case c.Accept == "" && needsAccept:
		return errors.New("--allow, models and switches with a dpid are for switches that dial in: add --accept ADDRESS")
	case c.Accept == "" && len(c.Switches) == 0:
		return errors.New("there is no switch to serve: add --switch NAME=tcam, --switch NAME=ADDRESS, --accept ADDRESS or --config FILE")
	case c.Accept == "":
		return nil
	}
	address, _ := ofconn.ParseAddress(c.Accept) // check has read it
	listener, err := netip.ParseAddrPort(address.Target)
	exposed := address.Network == "tcp" && err == nil && !listener.Addr().IsLoopback()
	if exposed && !address.TLS && len(c.Allow) == 0 {
		return fmt.Errorf("refusing to accept any switch on %s, since whoever reaches it could pose as one: add --allow NETWORK, or use pssl", address.Target)
	}
	return nil
}
