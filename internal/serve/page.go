package serve

import (
	"context"
	"fmt"
	"maps"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"tailor/internal/bus"
	"tailor/internal/report"
	"tailor/internal/textfile"
)

// pageRefresh is after how many seconds a browser loads the status page again.
const pageRefresh = "5"

func (s *Server) servePage(w http.ResponseWriter, r *http.Request) {
	s.dropForgotten(r.Context())
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Refresh", pageRefresh)
	_ = s.page().Write(w) // fails only if the browser has left
}

// page shows this process's switches.
func (s *Server) page() *report.Page {
	switches := report.Table{Columns: []report.Column{
		{Name: "Switch"}, {Name: "State"}, {Name: "Profile"},
		{Name: "Rules", Kind: report.Numeric}, {Name: "Mods in", Kind: report.Numeric}, {Name: "Mods out", Kind: report.Numeric},
		{Name: "Time saved", Kind: report.Numeric}, {Name: "Last error"},
	}}
	page := &report.Page{Title: "tailor", Subtitle: "Served by " + s.name + " at " + time.Now().Format(time.DateTime)}
	var connected int
	var in, out, saved float64
	for _, o := range s.allOwners() {
		status, m := o.status(), o.metrics
		if status.Connection == bus.Connected {
			connected++
		}
		if status.Warning != "" {
			page.Warnings = append(page.Warnings, o.name+": "+status.Warning)
		}
		in, out, saved = in+valueOf(m.modsIn), out+valueOf(m.modsOut), saved+m.saved()
		switches.Rows = append(switches.Rows, []string{
			o.name, status.Connection, status.Profile, strconv.Itoa(status.Rules),
			whole(valueOf(m.modsIn)), whole(valueOf(m.modsOut)), seconds(m.saved()), lastError(status),
		})
	}
	for _, status := range s.departures() {
		switches.Rows = append(switches.Rows, []string{status.Name, "left", status.Profile, strconv.Itoa(status.Rules), "", "", "", lastError(status)})
	}
	page.Verdict = fmt.Sprintf("%d of %d switches are connected.", connected, len(switches.Rows))
	if problem := s.unhealthy(); problem != "" {
		page.Warnings = append(page.Warnings, "Updates are held up: "+problem+".")
	}
	page.Figures = []report.Figure{{Value: whole(in), Label: "mods in"}, {Value: whole(out), Label: "mods out"}, {Value: seconds(saved), Label: "saved, modelled"}}
	page.Sections = []report.Section{{
		Title: "Switches", Blocks: []report.Block{switches},
		Text: "Time saved is what the switch's profile predicts for the controller's own mods, less what it predicts for tailor's.",
	}}
	if refused := s.refusalTable(); len(refused.Rows) > 0 {
		page.Sections = append(page.Sections, report.Section{Title: "Turned away", Blocks: []report.Block{refused}})
	}
	return page
}

// dropForgotten drops the switches that have left, and that the bus no longer has.
func (s *Server) dropForgotten(ctx context.Context) {
	if len(s.departures()) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	names, err := s.conn.Switches(ctx)
	if err != nil {
		return // the page is wanted most when the bus is down
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.departed, func(name string, _ bus.Status) bool { return !slices.Contains(names, name) })
}

func (s *Server) departures() []bus.Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Values(s.departed), func(a, b bus.Status) int { return strings.Compare(a.Name, b.Name) })
}

func (s *Server) refusalTable() report.Table {
	t := report.Table{Columns: []report.Column{{Name: "From"}, {Name: "Cause"}}}
	for _, r := range s.refusals.recent() {
		t.Rows = append(t.Rows, []string{r.Host, lastError(r.Status())})
	}
	return t
}

func lastError(s bus.Status) string {
	if s.LastError == "" {
		return ""
	}
	return fmt.Sprintf("%s ago: %s", time.Since(s.LastErrorAt).Round(time.Second), textfile.Escape(s.LastError))
}

func whole(count float64) string { return strconv.FormatFloat(count, 'f', 0, 64) }

func seconds(s float64) string {
	if math.Abs(s) < 0.005 {
		s = 0 // and not "-0.00"
	}
	return fmt.Sprintf("%.2f s", s)
}
