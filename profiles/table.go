package profiles

import (
	"cmp"
	"maps"
	"reflect"
	"slices"
	"strings"
)

// A Table says how one flow table differs from the rest of its profile. What it
// leaves out is as the profile has it. [Profile.ForTable] puts the two together.
type Table struct {
	// Capacity is the number of entries that the table holds, or 0 if unknown.
	Capacity *int `yaml:"capacity,omitempty" json:"capacity,omitempty"`
	// A table with another Driver than the profile's does not take the profile's Variant.
	Driver  Driver   `yaml:"driver,omitempty" json:"driver,omitempty"`
	Variant *Variant `yaml:"variant,omitempty" json:"variant,omitempty"`

	Order *Orders `yaml:"order,omitempty" json:"order,omitempty"`
	// Cost holds the table's own costs, by their keys under cost_ms.
	Cost         map[string]float64 `yaml:"cost_ms,omitempty" json:"cost_ms,omitempty"`
	Displacement *Displacement      `yaml:"displacement,omitempty" json:"displacement,omitempty"`

	// Assumed lists the keys whose values nobody measured in this table.
	Assumed []string `yaml:"assumed,omitempty" json:"assumed,omitempty"`
}

// ForTable returns the profile that holds for one table. That is p itself if p
// says nothing of the table. Otherwise it is a new profile, so keep it for reuse.
func (p *Profile) ForTable(table uint8) *Profile {
	t, listed := p.Tables[table]
	if !listed {
		return p
	}
	own := *p
	own.Tables = nil
	if t.Capacity != nil {
		own.Capacity, own.CapacityAtLeast = *t.Capacity, 0
	}
	if t.Driver != "" && t.Driver != p.Driver {
		own.Driver, own.Variant = t.Driver, Variant{}
	}
	own.Variant = *cmp.Or(t.Variant, &own.Variant)
	own.Order = *cmp.Or(t.Order, &own.Order)
	own.Displacement = *cmp.Or(t.Displacement, &own.Displacement)
	for key, ms := range t.Cost {
		if cost := own.Cost.named(key); cost != nil {
			*cost = ms
		}
	}
	own.Assumed = append(slices.DeleteFunc(slices.Clone(p.Assumed), t.gives), t.Assumed...)
	return &own
}

// gives reports whether the table has its own value for a key such as "cost_ms.add".
func (t Table) gives(key string) bool {
	_, hasCost := t.Cost[strings.TrimPrefix(key, "cost_ms.")]
	return hasCost || (key == "driver" && t.Driver != "") || (key == "capacity" && t.Capacity != nil)
}

// CapacityOf returns the capacity that the profile gives this table in particular,
// or else general. So a table's own figure wins over one for all tables, whether
// that comes from [Profile.Capacity] or from the user.
func (p *Profile) CapacityOf(table uint8, general int) int {
	if own := p.Tables[table].Capacity; own != nil && *own > 0 {
		return *own
	}
	return general
}

// SetTable gives one table the capacity, driver and costs of another profile.
func (p *Profile) SetTable(table uint8, own *Profile) {
	t := Table{Capacity: new(own.Capacity), Driver: own.Driver}
	assumed := slices.Clone(own.Assumed)
	if own.Driver == "" && p.Driver != "" { // the table must not take the profile's
		t.Driver, assumed = Shift, append(assumed, "driver")
	}
	p.setTable(table, t, own)
	t = p.Tables[table]
	for _, key := range assumed {
		if !slices.Contains(p.ForTable(table).Assumed, key) {
			t.Assumed = append(t.Assumed, key)
			p.Tables[table] = t
		}
	}
}

// setTable stores t, together with whatever else sets own apart from p.
func (p *Profile) setTable(table uint8, t Table, own *Profile) {
	if p.Tables == nil {
		p.Tables = map[uint8]Table{}
	}
	p.Tables[table] = t
	sofar := p.ForTable(table)
	if sofar.Variant != own.Variant {
		t.Variant = new(own.Variant)
	}
	if sofar.Order != own.Order {
		t.Order = new(own.Order)
	}
	if sofar.Displacement != own.Displacement {
		t.Displacement = new(own.Displacement)
	}
	costs := map[string]float64{}
	maps.Copy(costs, t.Cost)
	for _, key := range costKeys {
		if ms := *own.Cost.named(key); ms != *sofar.Cost.named(key) {
			costs[key] = ms
		}
	}
	if len(costs) > 0 {
		t.Cost = costs
	}
	p.Tables[table] = t
}

// costKeys are the keys under cost_ms, in the order of the fields of [Cost].
var costKeys = func() (keys []string) {
	for field := range reflect.TypeFor[Cost]().Fields() {
		key, _, _ := strings.Cut(field.Tag.Get("yaml"), ",")
		keys = append(keys, key)
	}
	return keys
}()

// named returns the cost with that key, or nil.
func (c *Cost) named(key string) *float64 {
	i := slices.Index(costKeys, key)
	if i < 0 {
		return nil
	}
	return reflect.ValueOf(c).Elem().Field(i).Addr().Interface().(*float64)
}
