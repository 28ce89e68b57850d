package serve

import (
	"fmt"
	"math"
	"net/http"
	"slices"
	"strconv"
	"time"

	"tailor/internal/bus"
	"tailor/internal/report"
	"tailor/internal/textfile"
)

// pageRefresh is after how many seconds a browser loads the status page again.
const pageRefresh = "5"

func (s *Server) servePage(w http.ResponseWriter, r *http.Request) {
	s.listSwitches(r.Context())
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
	observed := report.Table{Columns: []report.Column{{Name: "Switch"}, {Name: "With its options"}}}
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
		if status.Observed != nil {
			observed.Rows = append(observed.Rows, []string{o.name, status.Observed.Summary(status.Profile)})
			for _, finding := range status.Observed.Unsafe {
				page.Warnings = append(page.Warnings, o.name+": "+finding)
			}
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
	if len(observed.Rows) > 0 {
		page.Sections = slices.Insert(page.Sections, 0, report.Section{
			Title: "Observed", Blocks: []report.Block{observed},
			Text: "These switches get their controllers' messages unchanged. Drop --observe to go live.",
		})
	}
	if refused := s.refusalTable(); len(refused.Rows) > 0 {
		page.Sections = append(page.Sections, report.Section{Title: "Turned away", Blocks: []report.Block{refused}})
	}
	return page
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
