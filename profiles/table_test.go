package profiles

import (
	"bytes"
	"reflect"
	"testing"
)

func parse(t *testing.T, text string) *Profile {
	t.Helper()
	p, err := Parse("p.yaml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// timing is the part of a profile that a table can have for itself.
func timing(p *Profile) Profile {
	return Profile{Capacity: p.Capacity, Driver: p.Driver, Variant: p.Variant, Order: p.Order, Cost: p.Cost, Displacement: p.Displacement}
}

func TestTablesSample(t *testing.T) {
	p, err := Load("testdata/v1-tables.yaml")
	if err != nil {
		t.Fatal(err)
	}
	for table, alone := range map[uint8]string{
		10: "capacity: 100\ndriver: holes\nvariant: {hole: last}\ncost_ms: {add: 2, overwrite: 3, move: 0.5, add_per_entry: 0.01}",
		20: "driver: holes\nvariant: {hole: last}\ncost_ms: {add: 2, overwrite: 3}",
		60: "capacity: 1792\ndriver: groups\ncost_ms: {add: 1, overwrite: 3, move: 0.5, add_per_entry: 0.01}\ndisplacement: {kind: higher}",
	} {
		got, want := p.ForTable(table), parse(t, "version: 1\n"+alone)
		if !reflect.DeepEqual(timing(got), timing(want)) {
			t.Errorf("table %d:\ngot  %+v\nwant %+v", table, timing(got), timing(want))
		}
		if got.Priorities != (Priorities{1, 4095}) || got.DriverAssumed() != (table != 60) {
			t.Errorf("table %d has the priorities %v and assumes %v", table, got.Priorities, got.Assumed)
		}
	}
	if got := [...]int{p.CapacityOf(0, 7), p.CapacityOf(10, 7), p.CapacityOf(20, 7)}; got != [...]int{7, 100, 7} {
		t.Errorf("the capacities are %v", got)
	}
	var same *Profile
	if n := testing.AllocsPerRun(10, func() { same = p.ForTable(1) }); n != 0 || same != p {
		t.Errorf("a table that is not listed took %v allocations, and is the profile itself: %v", n, same == p)
	}
}

func TestATableTakesAnyProfileThroughAFile(t *testing.T) {
	names := append(Names(), "testdata/v1.yaml", "testdata/v1-driver.yaml")
	for _, outer := range names {
		for _, inner := range names {
			p, _ := Load(outer)
			own, _ := Load(inner)
			p.SetTable(3, own)
			var file bytes.Buffer
			if err := p.WriteYAML(&file); err != nil {
				t.Fatal(err)
			}
			back := parse(t, file.String()).ForTable(3)
			got, want := timing(back), timing(own)
			if want.Driver == "" && p.Driver != "" {
				want.Driver = Shift
			}
			if !reflect.DeepEqual(got, want) || back.DriverAssumed() != own.DriverAssumed() {
				t.Errorf("%s in %s:\ngot  %+v\nwant %+v", inner, outer, got, want)
			}
		}
	}
}
