package sonictest

import (
	"cmp"
	"os"
	"slices"
	"strings"
	"testing"

	"tailor/internal/testing/testenv"
)

func TestStandInReproducesTheRecording(t *testing.T) {
	recording, err := os.ReadFile(testenv.Data(t, "sonic", "orchagent.txt"))
	if err != nil {
		t.Fatal(err)
	}
	s := Start(t, map[string]string{"DATAACL": "L3"})
	var last string
	compared := 0
	pipe := s.Config.TxPipeline()
	for line := range strings.Lines(string(recording)) {
		line = strings.TrimSpace(line)
		switch kind, rest, _ := strings.Cut(line, " "); {
		case strings.Contains(line, "room for 2"):
			for key := range s.Rules() {
				s.Config.Del(t.Context(), "ACL_RULE|"+key)
			}
			s.With(func(o *Orchagent) { o.Room = 2 })
		case kind == ">" && rest != "MULTI" && rest != "EXEC":
			var words []any
			for word := range strings.FieldsSeq(rest) {
				words = append(words, word)
			}
			pipe.Do(t.Context(), words...)
			last = rest
		case kind == "chip:" || kind == "status:":
			s.SetStopped(true) // so that a transaction is one batch
			_, err := pipe.Exec(t.Context())
			s.check(err)
			s.SetStopped(false)
			var got []string
			if kind == "chip:" {
				s.With(func(o *Orchagent) { got, o.Log = o.Log, nil })
			}
			for part := range strings.SplitSeq(rest, ", ") {
				if name, _, _ := strings.Cut(part, " "); kind == "status:" {
					got = append(got, name+" "+cmp.Or(s.State.HGet(t.Context(), "ACL_RULE_TABLE|DATAACL|"+name, "status").Val(), "none"))
				}
			}
			if got := cmp.Or(strings.Join(got, ", "), "nothing"); got != rest {
				t.Errorf("after %s: %s %s, want %s", last, kind, got, rest)
			}
			compared++
		}
	}
	if compared < 40 {
		t.Errorf("only %d lines were compared", compared)
	}
}

func TestMasterRunsDeletesUpwardsAndThenAddsDownwards(t *testing.T) {
	rule := func(priority string) Hash {
		return Hash{"PRIORITY": priority, "PACKET_ACTION": "DROP", "IP_TYPE": "ANY"}
	}
	o := NewOrchagent(map[string]string{"T": "L3"})
	o.ByPriority = true
	o.Notice("T|Y", rule("2"))
	o.Notice("T|Z", rule("1"))
	o.Drain()
	o.Notice("T|A", rule("3"))
	o.Notice("T|B", rule("4"))
	o.Notice("T|Y", nil)
	o.Notice("T|Z", nil)
	got := []string{o.Step(), o.Step(), o.Step(), o.Step()}
	if want := []string{"T|Z", "T|Y", "T|B", "T|A"}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
