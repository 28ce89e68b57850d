package replay

import (
	"fmt"

	"tailor/internal/report"
)

// noticeable is the least ratio of two times that counts as a difference.
const noticeable = 1.02

// A verdict says which setup suits a trace. All that is printed or highlighted as the answer comes from here.
type verdict struct{ alone, best *Result }

// judge takes the setups as [divide] orders them. A more demanding one wins only if it is
// noticeably faster, and none wins by having more mods rejected than the switch alone.
func judge(setups []*Result) verdict {
	v := verdict{setups[0], setups[0]}
	for _, r := range setups[1:] {
		if r.Rejected <= v.alone.Rejected && r.SwitchMS*noticeable < v.best.SwitchMS {
			v.best = r
		}
	}
	return v
}

func (v verdict) gains() bool { return v.best != v.alone }

// gain says how many times as fast as the switch alone a setup is.
func (v verdict) gain(r *Result) string {
	if r.SwitchMS == 0 || r == v.alone {
		return "–"
	}
	return report.Number(v.alone.SwitchMS/r.SwitchMS) + "×"
}

func (v verdict) String() string {
	if v.alone.ModsIn == 0 {
		return "The trace holds no flow-mods."
	}
	text := fmt.Sprintf("A stock switch with the %s driver takes %s of modelled time for this trace.", v.alone.Driver, duration(v.alone.SwitchMS))
	if !v.gains() {
		return text + " No option of tailor makes it faster."
	}
	text += fmt.Sprintf(" Behind %s, it takes %s", v.best.setup(), duration(v.best.SwitchMS))
	if v.best.SwitchMS > 0 {
		text += ": " + report.Number(v.alone.SwitchMS/v.best.SwitchMS) + " times as fast"
	}
	return text + "."
}

// caveats says what the gain depends on, and what it leaves out.
func (v verdict) caveats() (caveats []string) {
	best, o := v.best, v.best.options
	if o.Renumber || o.Exclusive {
		caveats = append(caveats, "tailor must be the switch's only writer.")
	}
	if o.MergeBarriers && best.Barriers > 0 {
		caveats = append(caveats, "Barriers merge only if the controller sends on without waiting for their replies.")
	}
	if best.LoadMods > 0 {
		caveats = append(caveats, fmt.Sprintf("The first load, of %s, is not counted.", duration(best.LoadMS)))
	}
	if best.PauseMods > 0 {
		caveats = append(caveats, fmt.Sprintf("Work in the trace's pauses, of %s, is not counted.", duration(best.PauseMS)))
	}
	if o.Profile == nil && v.alone.ModsIn > 0 {
		caveats = append(caveats, "The driver and its costs are assumed: tailor profile measures yours, for --profile.")
	}
	return caveats
}
