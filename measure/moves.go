package measure

import "tailor/profiles"

// A moveIndex counts the moves of every sample under any displacement. A fit
// tries hundreds of displacements, and the samples' many steps share few
// positions, so the cost model is asked about each position only once.
type moveIndex struct {
	samples   int
	positions []profiles.Position
	runs      []run
}

// A run is consecutive steps of one sample that displace the same entries.
type run struct {
	sample, position int
	op               operation
	steps            float64
}

func newMoveIndex(samples []sample) *moveIndex {
	x := &moveIndex{samples: len(samples)}
	known := map[profiles.Position]int{}
	for i := range samples {
		for _, st := range samples[i].steps {
			st.at.Equal = 0 // equals are never displaced
			position, ok := known[st.at]
			if !ok {
				position, known[st.at] = len(known), len(known)
				x.positions = append(x.positions, st.at)
			}
			last := len(x.runs) - 1
			if last < 0 || x.runs[last].sample != i || x.runs[last].position != position || x.runs[last].op != st.op {
				x.runs, last = append(x.runs, run{sample: i, position: position, op: st.op}), last+1
			}
			x.runs[last].steps++
		}
	}
	return x
}

// count returns, by operation, the moves that each sample pays for.
func (x *moveIndex) count(d profiles.Displacement) (columns [operations][]float64) {
	unit := &profiles.Profile{Displacement: d, Cost: profiles.Cost{Move: 1}}
	moves := make([]float64, len(x.positions))
	for i, at := range x.positions {
		moves[i] = unit.AddTime(at, 0)
	}
	for op := range columns {
		columns[op] = make([]float64, x.samples)
	}
	for _, r := range x.runs {
		columns[r.op][r.sample] += r.steps * moves[r.position]
	}
	return columns
}
