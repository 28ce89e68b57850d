package profiles

import "math"

// A Position counts the other entries of a rule's table by their priority
// relative to the rule's. The rule itself is never counted.
type Position struct {
	Lower, Equal, Higher int
}

func (at Position) entries() float64 { return float64(at.Lower + at.Equal + at.Higher) }

// AddTime is the modelled time to add a new rule that matches on the given
// number of fields.
func (p *Profile) AddTime(at Position, fields int) float64 {
	c := &p.Cost
	return c.Add + c.PerField*float64(fields) + c.AddPerEntry*at.entries() + c.Move*p.Displacement.moves(at)
}

// ModifyTime is the modelled time to change one rule's actions with a modify.
func (p *Profile) ModifyTime(at Position) float64 {
	c := &p.Cost
	return c.Modify + c.ModifyPerEntry*at.entries() + c.ModifyMove*p.Displacement.moves(at)
}

// OverwriteTime is the modelled time to replace one rule with an add of the
// same match and priority.
func (p *Profile) OverwriteTime(at Position) float64 {
	c := &p.Cost
	return c.Overwrite + c.OverwritePerEntry*at.entries() + c.OverwriteMove*p.Displacement.moves(at)
}

// DeleteTime is the modelled time to remove one rule with a strict delete.
func (p *Profile) DeleteTime(at Position) float64 {
	c := &p.Cost
	return c.Delete + c.DeletePerEntry*at.entries() + p.deleteMove()*p.Displacement.moves(at)
}

// pivot is the number of displaced entries at which the exponent has no
// effect. It keeps a cost per move readable whatever the exponent.
const pivot = 100

// moves is the number of moves that an operation at this position pays for.
func (d Displacement) moves(at Position) float64 {
	var n float64
	switch d.Kind {
	case Lower:
		n = float64(at.Lower)
	case Higher:
		n = float64(at.Higher)
	case Both:
		n = float64(at.Lower) + float64(at.Higher)*orOne(d.HigherWeight)
	default:
		return 0
	}
	if step := float64(d.Step); step > 1 {
		n = math.Floor(n/step) * step
	}
	if e := orOne(d.Exponent); e != 1 {
		n = pivot * math.Pow(n/pivot, e)
	}
	return n
}

func orOne(x float64) float64 {
	if x == 0 {
		return 1
	}
	return x
}

// Orders returns the orders of adds and of deletes that displace the fewest
// entries, or [Any] if both displace as many. For kind [Lower] they are
// descending and ascending: adding from the highest priority down never finds
// a lower entry in the way, and neither does deleting from the lowest up.
func (d Displacement) Orders() (add, del Order) {
	lower, higher := d.moves(Position{Lower: math.MaxInt32}), d.moves(Position{Higher: math.MaxInt32})
	switch {
	case lower > higher:
		return Descending, Ascending
	case lower < higher:
		return Ascending, Descending
	}
	return Any, Any
}
