package serve

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"tailor/internal/device/model"
	"tailor/internal/must"
	"tailor/internal/testing/testenv"
)

func shipped(path string) string { return filepath.Join(testenv.Root(), path) }

func TestShippedConfigLoads(t *testing.T) {
	if c := must.Get(LoadConfig(shipped("deploy/tailor.yaml"))); c.Switches["lab"].Plan.Capacity != 4096 {
		t.Errorf("read as %+v", c)
	}
}

func TestAlertRules(t *testing.T) {
	for _, args := range [][]string{{"check", "rules", shipped("deploy/alerts.yml")}, {"test", "rules", shipped("deploy/alerts_test.yml")}} {
		if out, err := exec.Command(testenv.Program(t, "promtool"), args...).CombinedOutput(); err != nil {
			t.Errorf("%v\n%s", err, out)
		}
	}
}

var metricName = regexp.MustCompile(`tailor_\w+`)

// realMetrics returns the page of a server with a switch that holds a rule.
func realMetrics(t *testing.T, settings Settings) string {
	s := start(t, Config{Defaults: settings, Switches: map[string]Switch{"s1": {Address: model.Address}}})
	dial(t, s.URL()).apply(rule(1))
	_, page := get(s.MetricsURL() + "/metrics")
	return page
}

func hasMetric(page, name string) bool {
	return regexp.MustCompile(`(?m)^(# TYPE )?` + name + `[{ ]`).MatchString(page)
}

func TestAlertsAndManualNameTheRealMetrics(t *testing.T) {
	page := realMetrics(t, Settings{}) + realMetrics(t, Settings{Observe: new(true)})
	manual := string(must.Get(os.ReadFile(shipped("docs/reference/bus.md"))))
	for _, name := range metricName.FindAllString(string(must.Get(os.ReadFile(shipped("deploy/alerts.yml"))))+manual, -1) {
		if !hasMetric(page, name) {
			t.Errorf("there is no metric %s", name)
		}
	}
	for _, m := range regexp.MustCompile(`# TYPE (tailor_\w+)`).FindAllStringSubmatch(page, -1) {
		if !strings.Contains(manual, "`"+m[1]+"`") {
			t.Errorf("the manual lacks %s", m[1])
		}
	}
}

// dashboardQueries returns the queries of the dashboard's panels, and those of its variables.
func dashboardQueries(t *testing.T) (panels, variables []string) {
	var dashboard struct {
		Panels     []struct{ Targets []struct{ Expr string } }
		Templating struct {
			List []struct{ Type, Query string }
		}
	}
	must.Do(json.Unmarshal(must.Get(os.ReadFile(shipped("deploy/dashboard.json"))), &dashboard))
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			panels = append(panels, target.Expr)
		}
	}
	for _, variable := range dashboard.Templating.List {
		if variable.Type == "query" {
			variables = append(variables, variable.Query)
		}
	}
	if len(panels) == 0 {
		t.Fatal("the dashboard has no query")
	}
	return panels, variables
}

func TestDashboardNamesTheRealMetrics(t *testing.T) {
	page := realMetrics(t, Settings{Observe: new(true)})
	for _, query := range slices.Concat(dashboardQueries(t)) {
		names := metricName.FindAllString(query, -1)
		if len(names) == 0 || slices.ContainsFunc(names, func(name string) bool { return !hasMetric(page, name) }) {
			t.Errorf("this query does not name metrics that exist: %s", query)
		}
	}
}

func TestDashboardQueriesParse(t *testing.T) {
	panels, _ := dashboardQueries(t)
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, query := range panels {
		query = strings.NewReplacer("$__rate_interval", "1m", "$__range", "1h").Replace(query)
		rules += fmt.Sprintf("  - {record: query%d, expr: %q}\n", i, query)
	}
	if out, err := exec.Command(testenv.Program(t, "promtool"), "check", "rules", testenv.WriteFile(t, rules)).CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, out)
	}
}
