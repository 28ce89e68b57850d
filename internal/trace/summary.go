package trace

import (
	"fmt"
	"slices"
	"strings"

	"tailor/internal/textfile"
)

// maxSwitches is how many switches a Reader tells apart in one file.
const maxSwitches = 4096

// A tally is what a Reader has done so far, for its summary.
type tally struct {
	// told says that the file needed interpreting, so its reader should be told the outcome.
	told       bool
	switches   []string // that have mods, in order of appearance
	mods       int
	passedOver int // lines that hold no rule
	skipped    int // bad entries
}

func (t *tally) count(e *Event) {
	if e.Kind != Mod {
		return
	}
	t.mods++
	isLatest := len(t.switches) > 0 && t.switches[len(t.switches)-1] == e.Switch
	if !isLatest && len(t.switches) <= maxNamed && !slices.Contains(t.switches, e.Switch) {
		t.switches = append(t.switches, e.Switch)
	}
}

// maxNamed is how many switches a summary names.
const maxNamed = 12

// Summary says in one line how the trace was read: its format, its switches and
// what was passed over. It is empty for a file that holds nothing but mods.
func (r *Reader) Summary() string {
	if !r.told && r.passedOver == 0 && r.skipped == 0 {
		return ""
	}
	text := fmt.Sprintf("%s: read as %s: %s", r.name, r.format, counted(r.mods, "mod"))
	if len(r.switches) > 0 && !slices.Equal(r.switches, []string{""}) {
		var names []string
		for _, name := range r.switches[:min(len(r.switches), maxNamed)] {
			if name == "" {
				name = "an unnamed switch"
			}
			names = append(names, textfile.Escape(name))
		}
		if len(r.switches) > maxNamed {
			names = append(names, "and more")
		}
		text += " for " + strings.Join(names, ", ")
	}
	text += "; " + counted(r.passedOver, "line") + " passed over"
	if r.skipped > 0 {
		text += "; " + counted(r.skipped, "bad line") + " skipped"
	}
	return text
}

func counted(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

// IsCalled reports whether a user means a switch by name: its full name, or
// that without its host, as "br0" for "node1/br0".
func IsCalled(fullName, name string) bool {
	return fullName == name || strings.HasSuffix(fullName, "/"+name)
}
