package plan

import (
	"strings"
	"testing"
)

func TestApplyHoldsNoSurprise(t *testing.T) {
	t.Parallel()
	t.Run("a new rule does not pass for another writer's", func(t *testing.T) {
		for name, pattern := range map[string]string{"BLOCK_RULE": "NONE", "PIN": "PIN_*", "HTTP": "*[1-9A-F]"} {
			m := newMemory(t, 1, oneTable)
			for _, port := range []string{"22", "23"} {
				job := m.job(map[string]hash{"T|" + name: line("PRIORITY=5 DROP L4_DST_PORT=" + port)})
				job.Leave = []string{pattern}
				m.apply(job)
			}
			if len(m.rules) != 1 {
				t.Errorf("%s under %s left %v", name, pattern, m.rules)
			}
		}
	})
	t.Run("control-plane tables change last", func(t *testing.T) {
		m := newMemory(t, 1, map[string]string{"T": "L3", "SSH": "CTRLPLANE"})
		p := m.apply(m.job(map[string]hash{
			"SSH|A": line("PRIORITY=5 DROP SRC_IP=192.0.2.1"),
			"T|A":   line("PRIORITY=5 DROP L4_DST_PORT=22"),
			"T|B":   line("PRIORITY=4 DROP L4_DST_PORT=23"),
		}))
		if last := p.Steps[len(p.Steps)-1]; last.Table != "SSH" {
			t.Errorf("the last step is %s", &last)
		}
	})
	t.Run("emptying needs a table", func(t *testing.T) {
		job := newMemory(t, 1, oneTable).job(map[string]hash{})
		for _, job.AllowEmpty = range []bool{false, true} {
			if _, err := Show(t.Context(), job); err == nil || !strings.Contains(err.Error(), "--table") {
				t.Errorf("with AllowEmpty %v: %v", job.AllowEmpty, err)
			}
		}
	})
	t.Run("no rule goes above a block", func(t *testing.T) {
		m := newMemory(t, 1, oneTable)
		m.load(map[string]hash{
			"T|BLOCK_RULE_1": line("PRIORITY=9999 DROP SRC_IP=192.0.2.1"),
			"T|PIN":          line("PRIORITY=12000 DROP L4_DST_PORT=22"),
		})
		job := m.job(map[string]hash{"T|A": line("PRIORITY=13000 FORWARD IP_PROTOCOL=6")})
		job.Leave = []string{"PIN"}
		if p, err := Show(t.Context(), job); err == nil || !strings.Contains(err.Error(), "BLOCK_RULE_1") {
			t.Errorf("plan %v, error %v", p, err)
		}
	})
}
