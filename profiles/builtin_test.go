package profiles

import (
	"math"
	"testing"
)

func TestEveryFileIsListedAndNamesItsSource(t *testing.T) {
	files, err := builtinFiles.ReadDir("builtin")
	if err != nil || len(files) != len(builtins) {
		t.Fatalf("%d files for %d profiles: %v", len(files), len(builtins), err)
	}
	for _, name := range Names() {
		if p := builtin(name); p.Name != name || p.Source == "" {
			t.Errorf("%s has the name %q and the source %q", name, p.Name, p.Source)
		}
	}
}

// The published bursts fit more than one driver.
func TestNoDriverPassesForMeasured(t *testing.T) {
	for _, name := range Names() {
		p := builtin(name)
		if displaces := p.Displacement.Kind != None; displaces != (p.Driver != "") || !p.DriverAssumed() {
			t.Errorf("%s has the driver %q, and assumes %q", name, p.Driver, p.Assumed)
		}
	}
}

// The figures are those of He et al., in ms per rule for bursts of 100 and 200.
// Their table and their raw runs differ by up to a fifth.
func TestPublishedFigures(t *testing.T) {
	positions := map[string]func(i, n int) Position{
		"same":       func(i, _ int) Position { return Position{Equal: i} },
		"ascending":  func(i, _ int) Position { return Position{Lower: i} },
		"descending": func(i, _ int) Position { return Position{Higher: i} },
		"modify":     func(_, n int) Position { return Position{Equal: n - 1} },
	}
	for name, figures := range map[string]map[string][2]float64{
		"broadcom-956846k-of10": {"same": {3.12, 3.02}, "ascending": {9.47, 17.66}, "descending": {8.19, 15.5}, "modify": {30, 60}},
		"broadcom-956846k-of13": {"same": {1.09, 1.09}, "ascending": {7.75, 16.81}, "descending": {1, 1}, "modify": {2, 2}},
		"ibm-g8264":             {"same": {1.1, 1.1}, "ascending": {10.14, 18.63}, "descending": {1.1, 1.1}, "modify": {18.77, 37.13}},
		"intel-fm6000":          {"same": {1.17, 1.17}, "ascending": {1.18, 1.18}, "modify": {1, 1}},
	} {
		p := builtin(name)
		for series, want := range figures {
			for k, n := range []int{100, 200} {
				var total float64
				for i := range n {
					if at := positions[series](i, n); series == "modify" {
						total += p.ModifyTime(at)
					} else {
						total += p.AddTime(at, 0)
					}
				}
				if got := total / float64(n); math.Abs(got/want[k]-1) > 0.25 {
					t.Errorf("%s, %s, %d rules: %.2f ms each, published %v", name, series, n, got, want[k])
				}
			}
		}
	}
}

func TestForSwitch(t *testing.T) {
	for _, c := range []struct {
		manufacturer, hardware, software string
		version                          uint8
		want                             string
	}{
		{"Nicira, Inc.", "Open vSwitch", "3.1.0", 4, "open-vswitch"},
		{"Some Vendor", "48-port", "Open vSwitch 2.3", 4, "default"},
		{"Broadcom", "BCM956846K", "", 1, "broadcom-956846k-of10"},
		{"Broadcom", "BCM956846K", "", 4, "broadcom-956846k-of13"},
		{"IBM", "RackSwitch G8264", "", 1, "ibm-g8264"},
		{"Intel", "FM6000", "", 1, "intel-fm6000"},
		{"HP", "ProCurve 5406zl", "", 1, "hp-procurve"},
		{"", "", "", 4, "default"},
	} {
		if p, found := ForSwitch(c.manufacturer, c.hardware, c.software, c.version); p.Name != c.want || found == (c.want == "default") {
			t.Errorf("%+v: got %s, %v", c, p.Name, found)
		}
	}
}
