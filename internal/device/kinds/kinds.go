// Package kinds finds the kind of device that an address stands for.
package kinds

import (
	"crypto/tls"
	"fmt"
	"strings"

	"tailor/internal/device"
	"tailor/internal/device/driver"
	"tailor/internal/device/model"
	"tailor/internal/device/ofswitch"
	"tailor/internal/device/sonic"
	"tailor/internal/device/tc"
)

// A new kind of device needs a line here, and no other change.
var all = []device.Kind{
	ofswitch.Kind,
	tc.Kind,
	sonic.Kind,
	driver.Kind,
	model.Kind,
}

// Of checks an address and returns its kind.
func Of(address string) (device.Kind, error) {
	var forms []string
	for _, k := range all {
		switch {
		case !k.Claims(address):
			forms = append(forms, k.Syntax)
		case k.Check == nil:
			return k, nil
		default:
			return k, k.Check(address)
		}
	}
	return device.Kind{}, fmt.Errorf("address %.80q: write %s", address, strings.Join(forms, ", or "))
}

// Open returns the endpoint at an address. config is for the addresses that use TLS.
func Open(address string, config *tls.Config) (device.Endpoint, error) {
	k, err := Of(address)
	if err != nil {
		return nil, err
	}
	return k.Open(address, config)
}
