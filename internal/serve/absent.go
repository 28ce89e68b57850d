package serve

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"tailor/internal/bus"
)

// A switch that came by way of --accept has no owner while it is away. This file keeps it in
// view, also across a restart, until it is forgotten.

// listSwitches asks the bus which switches there are, and drops those that have left and been forgotten.
func (s *Server) listSwitches(ctx context.Context) {
	if s.acceptor == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	names, err := s.conn.Switches(ctx)
	if err != nil {
		return // the last list stands, since it is wanted most when the bus is down
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listed = names
	for name := range s.departed {
		if _, remains := slices.BinarySearch(names, name); !remains {
			delete(s.departed, name)
			s.meter.forget(name)
		}
	}
}

func (s *Server) departures() []bus.Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Values(s.departed), func(a, b bus.Status) int { return strings.Compare(a.Name, b.Name) })
}

// everySwitch returns, by name, the switches that this process has or may get.
func (s *Server) everySwitch() map[string]bus.Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := map[string]bus.Status{}
	for _, name := range s.listed {
		all[name] = bus.Status{Name: name, Connection: bus.Unserved}
	}
	maps.Copy(all, s.departed)
	for name, o := range s.owners {
		all[name] = o.status()
	}
	return all
}
