package serve

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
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

func TestAlertsAndManualNameTheRealMetrics(t *testing.T) {
	s := start(t, Config{Switches: map[string]Switch{"s1": {Address: model.Address}}})
	dial(t, s.URL()).awaitConnected()
	_, page := get(s.MetricsURL() + "/metrics")
	manual := string(must.Get(os.ReadFile(shipped("docs/bus.md"))))
	for _, name := range regexp.MustCompile(`tailor_\w+`).FindAllString(string(must.Get(os.ReadFile(shipped("deploy/alerts.yml"))))+manual, -1) {
		if !strings.Contains(page, name) {
			t.Errorf("there is no metric %s", name)
		}
	}
	for _, m := range regexp.MustCompile(`# TYPE (tailor_\w+)`).FindAllStringSubmatch(page, -1) {
		if !strings.Contains(manual, m[1]) {
			t.Errorf("the manual lacks %s", m[1])
		}
	}
}
