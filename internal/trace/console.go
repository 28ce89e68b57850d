package trace

import "tailor/internal/trace/shell"

// A console is the state of the terminal that a transcript shows.
type console struct {
	prompt     prompt        // of the current command
	logins     []shell.Place // entered by ssh or the like, and not yet left
	failed     bool          // the current command printed an error
	asked      question      // by the current command
	hasPrompts bool          // so a line without one is output
	// bridges says how each was first seen. Mininet's prompt hides the host, so
	// a bridge that is seen there is the one of that name at any other prompt.
	bridges map[string]firstSight
}

type firstSight struct {
	name        string
	fromMininet bool
}

func (c *console) place() shell.Place {
	if c.prompt.host == "" && len(c.logins) > 0 {
		return c.logins[len(c.logins)-1]
	}
	return c.prompt.host
}

// switchName returns the name of a bridge at a place.
func (c *console) switchName(place shell.Place, bridge string) string {
	name := string(place.Within(bridge))
	if place != c.place() {
		return name
	}
	first, seen := c.bridges[bridge]
	if !seen {
		remember(&c.bridges, bridge, firstSight{name, c.prompt.mininet}, maxSwitches)
	}
	if seen && (first.fromMininet || c.prompt.mininet) {
		return first.name
	}
	return name
}
