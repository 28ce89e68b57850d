package profiles

import (
	"bytes"
	"encoding/json"
	"math"
	"os"
	"reflect"
	"strings"
	"testing"
)

func TestVersion1Sample(t *testing.T) {
	got, err := Load("testdata/v1.yaml")
	if err != nil {
		t.Fatal(err)
	}
	want := &Profile{
		Version: 1, Name: "sample", Source: "made up", Capacity: 900, CapacityAtLeast: 800,
		Order:        Orders{Descending, Any, Ascending},
		Cost:         Cost{1, 2, 3, 4, 0.5, 0.25, 0.1, 0.2, 0.3, 0.01, 0.02, 0.03, 0.04, 5, 6, 7},
		Displacement: Displacement{Both, 0.5, 2, 100},
		BarrierLag:   8, BundlesFaster: true,
		Assumed: []string{"cost_ms.delete"}, Spread: map[string]float64{"add": 0.05}, FitError: 0.02,
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestRoundTrip(t *testing.T) {
	for _, name := range append(Names(), "testdata/v1.yaml", "testdata/v1-driver.yaml", "testdata/v1-tables.yaml") {
		p, err := Load(name)
		if err != nil {
			t.Fatal(err)
		}
		var asYAML bytes.Buffer
		if err := p.WriteYAML(&asYAML); err != nil {
			t.Fatal(err)
		}
		asJSON, err := json.Marshal(p)
		if err != nil {
			t.Fatal(err)
		}
		for _, data := range [][]byte{asYAML.Bytes(), asJSON} {
			if back, err := Parse(name, data); err != nil || !reflect.DeepEqual(back, p) {
				t.Errorf("%s came back as %+v, %v from\n%s", name, back, err, data)
			}
		}
	}
}

func TestKeysLeftOut(t *testing.T) {
	for _, c := range []struct {
		text  string
		kind  Kind
		order Orders
	}{
		{"order: {add: ascending}\ncost_ms: {move: 1}", Higher, Orders{Ascending, Any, Descending}},
		{"order: {add: Descending}\ncost_ms: {move: 1}", Lower, Orders{Descending, Any, Ascending}},
		{"order: {add: any}\ncost_ms: {move: 1}", Both, Orders{Any, Any, Any}},
		{"order: {add: any}\ncost_ms: {move: 0}", None, Orders{Any, Any, Any}},
		{"cost_ms: {move: 1, delete_move: 0}", Lower, Orders{Descending, Any, Any}},
		{"cost_ms: {move: 1}\ndisplacement: {kind: both, higher_weight: 2}", Both, Orders{Ascending, Any, Descending}},
	} {
		p, err := Parse("dir/mine.yaml", []byte("version: 1\n"+c.text))
		if err != nil {
			t.Fatal(err)
		}
		if p.Name != "mine" || p.Displacement.Kind != c.kind || p.Order != c.order {
			t.Errorf("%q gave %+v, want kind %s and orders %v", c.text, p, c.kind, c.order)
		}
	}
	p, err := Parse("p.yaml", []byte("version: 1\ncost_ms: {add: 2, move: 0.5}"))
	if want := (Cost{Add: 2, Modify: 2, Overwrite: 2, Move: 0.5, DeleteMove: 0.5}); err != nil || p.Cost != want {
		t.Errorf("got %+v, %v; want the costs %+v", p, err, want)
	}
}

func TestDriverSample(t *testing.T) {
	p, err := Load("testdata/v1-driver.yaml")
	if err != nil {
		t.Fatal(err)
	}
	if p.Driver != GroupHoles || p.Variant != (Variant{LastHole, true}) || !p.DriverAssumed() {
		t.Errorf("got %+v", p)
	}
}

func TestWhatADeleteMovesUnderEachDriver(t *testing.T) {
	for text, want := range map[string]float64{
		"cost_ms: {move: 2}":                                 20,
		"cost_ms: {move: 2}\ndriver: shift":                  20,
		"cost_ms: {move: 2, delete_move: 0}\ndriver: shift":  0,
		"cost_ms: {move: 2, delete_move: 1}\ndriver: shift":  10,
		"cost_ms: {move: 2, delete_move: 0}\ndriver: groups": 20,
		"cost_ms: {move: 2, delete_move: 1}\ndriver: groups": 10,
		"cost_ms: {move: 2, delete_move: 1}\ndriver: holes":  0,
		"cost_ms: {move: 2}\ndriver: Group-Holes":            0,
	} {
		p, err := Parse("p.yaml", []byte("version: 1\n"+text))
		if err != nil {
			t.Fatal(err)
		}
		if got := p.DeleteTime(Position{Lower: 10}); got != want {
			t.Errorf("%q: a delete above 10 entries takes %v ms, want %v", text, got, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	for text, want := range map[string]string{
		"version: 1\ncost_ms:\n  modfy: 1":                 `p.yaml:3: unknown key "modfy"; did you mean "modify"?`,
		"version: 1\ncost_ms:\n  add: 1\n  move: -2":       "p.yaml:4: cost_ms.move is -2, and cannot be negative",
		"version: 1\ncost_ms:\n  add: .nan":                "p.yaml:3: add must be a number",
		"version: 1\ncost_ms:\n  add: 1e300":               "p.yaml:3: cost_ms.add is 1e+300; give a value from 0 to 60000",
		"new_key: 1\nversion: 2":                           "p.yaml:2: the profile has version 2, and this tailor reads version 1; upgrade",
		"name: x\nversion: 0":                              "p.yaml:2: version is 0; it must be 1",
		"name: x":                                          "p.yaml:1: the profile has no version",
		"version: 1\ndriver: hole":                         `p.yaml:2: driver cannot be "hole"; did you mean "holes"?`,
		"version: 1\nvariant:\n  hole: lst":                `p.yaml:3: variant.hole cannot be "lst"`,
		"version: 1\ntables:\n  60:\n    driver: hole":     `p.yaml:4: tables.60.driver cannot be "hole"`,
		"version: 1\ntables:\n  1:\n    capacity: -1":      "p.yaml:4: tables.1.capacity is -1",
		"version: 1\ntables:\n  1:\n    cost_ms: {mov: 1}": `p.yaml:4: tables.1.cost_ms.mov names no cost; did you mean "move"?`,
		"version: 1\ntables:\n  255: {}":                   "p.yaml:3: tables.255 names no table",
		"version: 1\ntables:\n  acl: {}":                   `p.yaml:3: the key must be a whole number from 0 to 255, not "acl"`,
		"version: 1\ntables:\n  1: {}\n  '1': {}":          `p.yaml:4: "1" is already set`,
		"version: 1\npriorities: {min: 9, max: 8}":         "p.yaml:2: priorities.min is 9, which is above",
		"version: 1\npriorities: {max: 65536}":             "p.yaml:2: max must be a whole number from 0 to 65535",
		"version: 1\ncapacity: -1":                         "p.yaml:2: capacity is -1",
		"version: 1\norder:\n  add: decending":             `p.yaml:3: order.add cannot be "decending"; did you mean "descending"?`,
		"version: 1\ndisplacement:\n  exponent: 9":         "p.yaml:3: displacement.exponent is 9",
		"version: 1\nspread_ms:\n  add: 1\n  mov: 1":       `p.yaml:4: spread_ms.mov names no cost; did you mean "move"?`,
		"version: 1\nbarrier_lag_ms: 1\nversion: 1\n":      `p.yaml:3: "version" is already set`,
	} {
		if _, err := Parse("p.yaml", []byte(text)); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
	if _, err := Load("ibm-g8246"); err == nil || !strings.Contains(err.Error(), `did you mean "ibm-g8264"?`) {
		t.Errorf("a misspelt name gave %v", err)
	}
}

// Whatever is accepted must give finite times that are not negative.
func FuzzParse(f *testing.F) {
	for _, file := range []string{"testdata/v1.yaml", "testdata/v1-tables.yaml"} {
		sample, err := os.ReadFile(file)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(sample)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		p, err := Parse("p.yaml", data)
		if err != nil {
			return
		}
		p = p.ForTable(60)
		at := Position{maxCapacity, maxCapacity, maxCapacity}
		for _, ms := range []float64{p.AddTime(at, 40), p.ModifyTime(at), p.OverwriteTime(at), p.DeleteTime(at)} {
			if !(ms >= 0) || math.IsInf(ms, 0) {
				t.Fatalf("%+v gives the time %v", p, ms)
			}
		}
	})
}
