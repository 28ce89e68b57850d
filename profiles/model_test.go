package profiles

import (
	"math"
	"testing"
)

func TestMoves(t *testing.T) {
	at := Position{Lower: 250, Equal: 7, Higher: 100}
	for d, want := range map[Displacement]float64{
		{Kind: None}:                    0,
		{Kind: Lower}:                   250,
		{Kind: Higher}:                  100,
		{Kind: Both}:                    350,
		{Kind: Both, HigherWeight: 0.5}: 300,
		{Kind: Lower, Step: 100}:        200,
		{Kind: Higher, Step: 300}:       0,
		{Kind: Lower, Exponent: 2}:      625,
		{Kind: Higher, Exponent: 3}:     100,
	} {
		if got := d.moves(at); got != want {
			t.Errorf("%+v: %v moves, want %v", d, got, want)
		}
	}
}

func TestTimes(t *testing.T) {
	p, err := Load("testdata/v1.yaml")
	if err != nil {
		t.Fatal(err)
	}
	at := Position{Lower: 180, Equal: 20, Higher: 100} // 300 entries; 230 displaced, so 400 moves
	for op, ms := range map[string][2]float64{
		"add":       {p.AddTime(at, 4), 1 + 4*0.25 + 3 + 200},
		"modify":    {p.ModifyTime(at), 2 + 6 + 40},
		"overwrite": {p.OverwriteTime(at), 3 + 9 + 80},
		"delete":    {p.DeleteTime(at), 4 + 12 + 120},
	} {
		if math.Abs(ms[0]-ms[1]) > 1e-9 {
			t.Errorf("%s takes %v ms, want %v", op, ms[0], ms[1])
		}
	}
}
