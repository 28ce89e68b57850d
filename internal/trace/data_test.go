package trace

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"tailor/internal/testing/testenv"
)

func readData(t *testing.T, name string) result {
	t.Helper()
	return readClean(t, slurp(t, testenv.Data(t, name)))
}

func (res result) count(kind Kind) (n int) {
	for _, e := range res.events {
		if e.Kind == kind || (kind == Mod && e.Refusal != nil) {
			n++
		}
	}
	return n
}

func TestDataCounts(t *testing.T) {
	for name, want := range map[string][2]int{ // flow-mods and barriers
		"streams/faucet_of13.bin.gz":         {74190, 6628},
		"streams/ovn.flows.gz":               {2672, 37},
		"streams/ovn.log.gz":                 {2672, 78},
		"streams/ovn.final.gz":               {1363, 0},
		"dumps/faucet_tutorial_vconn.log":    {4, 0},
		"dumps/neutron_of10_br-int.flows":    {110, 0},
		"dumps/neutron_of13_br-tun.flows":    {39, 0},
		"captures/of10_p3295.pcap":           {22, 1}, // Open vSwitch also counts one that an error quotes
		"captures/of10_s4810.pcap":           {49, 11},
		"captures/of10_oftr_cap_single.pcap": {15, 0},
		"captures/of13_ericsson.pcapng":      {3, 0}, // and here tshark does
	} {
		res := readData(t, name)
		if got := [2]int{res.count(Mod), res.count(Barrier)}; got != want {
			t.Errorf("%s: got %v, want %v", name, got, want)
		}
	}
}

func TestDataTablesAgree(t *testing.T) {
	for _, pair := range [][2]string{
		{"streams/ovn.log.gz", "streams/ovn.flows.gz"},
		{"dumps/neutron_appctl_br-int.flows", "dumps/neutron_of13_br-int.flows"},
	} {
		a, b := readData(t, pair[0]), readData(t, pair[1])
		if strings.HasPrefix(pair[0], "dumps") { // ovs-appctl prints no cookies or flags
			for i := range b.events {
				b.events[i].Mod.Cookie, b.events[i].Mod.Flags = 0, 0
			}
		}
		if a.table() != b.table() {
			t.Errorf("%s and %s leave different tables", pair[0], pair[1])
		}
	}
}

func TestDataFiltersAllExpand(t *testing.T) {
	sets, _ := filepath.Glob(testenv.Data(t, "classbench") + "/*")
	for _, path := range sets {
		res := readClean(t, slurp(t, path))
		filters := slices.CompactFunc(res.events, func(a, b Event) bool { return a.Line == b.Line })
		for i, e := range filters {
			if e.Line != i+1 || int(e.Mod.Priority) != len(filters)-i {
				t.Fatalf("%s: filter %d is line %d, with priority %d", path, i+1, e.Line, e.Mod.Priority)
			}
		}
		if len(filters) < 800 || res.warnings != nil {
			t.Errorf("%s: %d filters, %q", path, len(filters), res.warnings)
		}
	}
}
