package plan

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"tailor/internal/acl"
	"tailor/internal/device/sonic"
	"tailor/internal/must"
	"tailor/internal/testing/sonictest"
	"tailor/internal/testing/testenv"
)

var oneTable = map[string]string{"T": "L3"}

// contents lists a table's rules by falling priority.
func contents(rules map[string]hash) (list []string) {
	for _, rule := range slices.SortedFunc(maps.Values(rules), func(a, b hash) int { return sonictest.Priority(b) - sonictest.Priority(a) }) {
		list = append(list, sonictest.Content(rule))
	}
	return list
}

func TestRecordedFilesGiveAclLoadersRules(t *testing.T) {
	t.Parallel()
	config := must.Get(acl.ReadConfig("", must.Get(os.ReadFile(testenv.Data(t, "sonic", "config_db.json")))))
	types := map[string]string{}
	for name, table := range config.Tables {
		types[name] = table.Type
	}
	for _, name := range []string{"acl1", "acl_egress", "incremental_1", "incremental_2", "null_route", "t0_sample", "testbed_v4", "testbed_v6", "custom_config_db"} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(testenv.Data(t, "sonic", "acl"), name)
			recording := strings.Replace(path+".loaded.json", "config_db.loaded", "config_db", 1)
			var loaded struct {
				Rules map[string]hash `json:"ACL_RULE"`
			}
			if err := json.Unmarshal(must.Get(os.ReadFile(recording)), &loaded); err != nil {
				t.Fatal(err)
			}
			s := sonictest.Start(t, types)
			s.Config.HSet(t.Context(), "ACL_TABLE|DATAACL_3", "stage", "egress")
			s.Config.HSet(t.Context(), "ACL_TABLE|DATAACL_4", "stage", "egress")
			apply := func() {
				if _, err := Apply(t.Context(), liveJob(t, s, time.Minute, must.Get(os.ReadFile(path+".json"))), ApplyOptions{}); err != nil {
					t.Fatal(err)
				}
			}
			apply()
			got := s.Rules()
			checkEquivalent(t, config, got, loaded.Rules)
			s.Writes()
			apply()
			again := s.Writes()
			for key := range got {
				s.Config.Del(t.Context(), "ACL_RULE|"+key)
			}
			s.Load(loaded.Rules)
			apply()
			if afterLoader := s.Writes(); len(again)+len(afterLoader) > 0 {
				t.Errorf("an unchanged file wrote %q, and after acl-loader %q", again, afterLoader)
			}
		})
	}
}

// checkEquivalent compares content, and the order of the rules that overlap. No table may have a content twice.
func checkEquivalent(t *testing.T, config *acl.Config, got, want map[string]hash) {
	priorities := func(rules map[string]hash) map[string]int {
		byContent := map[string]int{}
		for key, rule := range rules {
			table, _, _ := strings.Cut(key, "|")
			content := table + " " + sonictest.Content(rule)
			byContent[content] = max(byContent[content], sonictest.Priority(rule))
		}
		return byContent
	}
	has, loaders := priorities(got), priorities(want)
	if len(got) != len(want) || !slices.Equal(slices.Sorted(maps.Keys(has)), slices.Sorted(maps.Keys(loaders))) {
		t.Fatalf("got %v\nwant %v", got, want)
	}
	for keyA, a := range want {
		for keyB, b := range want {
			name, _, _ := strings.Cut(keyA, "|")
			contentA, contentB := name+" "+sonictest.Content(a), name+" "+sonictest.Content(b)
			if !strings.HasPrefix(keyB, name+"|") || loaders[contentA] <= loaders[contentB] {
				continue
			}
			table := config.Tables[name]
			rules := []*acl.Rule{must.Get(table.NewRule("", a)), must.Get(table.NewRule("", b))}
			covers := acl.NewCovers(table, rules)
			if x, y := covers.Of(rules[0], 1), covers.Of(rules[1], 2); x.Overlaps(&y) && has[contentA] <= has[contentB] {
				t.Errorf("%s is not above %s", keyA, keyB)
			}
		}
	}
}

func liveJob(t *testing.T, s *sonictest.Server, patience time.Duration, text []byte) *ACLs {
	db := must.Get(sonic.Dial(t.Context(), s.Socket))
	t.Cleanup(db.Close)
	return &ACLs{Switch: sonic.NewSwitch(db, patience), Settle: true, File: "f", Text: text}
}

func TestSilentSwitchIsLeftAsItWas(t *testing.T) {
	t.Parallel()
	before := lines("SRC_IP=10.0.0.0/8 DROP", "IP_TYPE=ANY FORWARD")
	for name, c := range map[string]struct {
		old           bool
		before, after []hash
	}{
		"stopped, add":       {false, before, append(lines("SRC_IP=10.1.0.0/16 FORWARD"), before...)},
		"stopped, delete":    {false, before, before[1:]},
		"old release":        {true, before, before[1:]},
		"old release, empty": {true, nil, before},
	} {
		t.Run(name, func(t *testing.T) {
			s := sonictest.Start(t, oneTable)
			s.With(func(o *sonictest.Orchagent) { o.NoStatuses = c.old })
			rules := numbered("T", c.before)
			s.Load(rules)
			s.SetStopped(!c.old)
			_, err := Apply(t.Context(), liveJob(t, s, 20*time.Millisecond, newMemory(t, 0, nil).job(numbered("T", c.after)).Text), ApplyOptions{})
			if !errors.Is(err, sonic.ErrSilent) {
				t.Errorf("error %v", err)
			}
			s.SetStopped(false)
			s.With(func(o *sonictest.Orchagent) {
				if !reflect.DeepEqual(o.Chip, rules) || !reflect.DeepEqual(s.Rules(), rules) {
					t.Errorf("the chip has %v, and the database %v", o.Chip, s.Rules())
				}
			})
		})
	}
}

func TestCountsSayWhatBecomesOfRules(t *testing.T) {
	a, b, c := "L4_DST_PORT_RANGE=10-20 DROP", "L4_DST_PORT_RANGE=21-30 FORWARD", "L4_DST_PORT_RANGE=15-25 COPY"
	for _, x := range []struct {
		after []string
		want  Counts
	}{
		{[]string{a, b, c}, Counts{Keep: 3}},
		{[]string{b, a, c}, Counts{Keep: 3}},
		{[]string{c, a, b}, Counts{Move: 1, Keep: 2}},
		{[]string{a, b}, Counts{Delete: 1, Keep: 2}},
		{[]string{"L4_DST_PORT=5 DROP", a, b, c}, Counts{Add: 1, Keep: 3}},
		{[]string{a, b, "L4_DST_PORT_RANGE=15-25 DROP"}, Counts{Modify: 1, Keep: 2}},
	} {
		m := newMemory(t, 1, oneTable)
		m.load(map[string]hash{"T|A": line("PRIORITY=300 " + a), "T|B": line("PRIORITY=200 " + b), "T|C": line("PRIORITY=100 " + c)})
		if p := m.apply(m.job(numbered("T", lines(x.after...)))); p.Counts != x.want || len(p.Kept) != x.want.Keep {
			t.Errorf("%q: got %+v, want %+v", x.after, p.Counts, x.want)
		}
	}
}

func TestRefusalStopsTheChangeAndLeavesNoTrace(t *testing.T) {
	m := newMemory(t, 1, oneTable)
	before := numbered("T", lines("SRC_IP=10.0.0.0/8 DROP"))
	m.load(before)
	_, err := Apply(t.Context(), m.job(numbered("T", lines("NEW_FIELD=1 DROP", "IP_TYPE=ANY FORWARD"))), ApplyOptions{})
	for _, want := range []string{`"Inactive"`, "NEW_FIELD=1", "RULE_1 at line 1", "after 0 of 3 steps"} {
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("no %q in %v", want, err)
		}
	}
	if !reflect.DeepEqual(m.rules, before) {
		t.Errorf("left %v", m.rules)
	}
}

func TestRulesThatAreNotActiveGo(t *testing.T) {
	m := newMemory(t, 1, oneTable)
	m.Room = 1
	m.load(map[string]hash{
		"T|A": line("PRIORITY=5 SRC_IP=10.0.0.0/8 DROP"), "T|PENDING": line("PRIORITY=9 IP_TYPE=ANY FORWARD"),
		"T|BAD": line("PRIORITY=9 NOTE=x DROP"), "T|NO_ACTION": line("PRIORITY=9 IP_TYPE=ANY"),
	})
	job := m.job(numbered("T", lines("SRC_IP=11.0.0.0/8 DROP")))
	job.Switch = sonic.NewSwitch(&eager{m}, 10*time.Millisecond)
	m.OnChange = func() {
		if m.Chip["T|PENDING"] != nil {
			t.Error("the pending rule has gone in")
		}
	}
	m.apply(job)
	if got := contents(m.rules); !slices.Equal(got, []string{"PACKET_ACTION=DROP SRC_IP=11.0.0.0/8"}) || len(m.Chip) != 1 {
		t.Errorf("left %q", got)
	}
}

func TestOthersRulesStayInTheirPlace(t *testing.T) {
	m := newMemory(t, 1, map[string]string{"T": "L3", "OTHER": "L3"})
	others := map[string]hash{
		"T|BLOCK_RULE_10.0.0.1/32": line("PRIORITY=9999 SRC_IP=10.0.0.1/32 DROP"),
		"T|PIN/1":                  line("PRIORITY=9997 SRC_IP=10.0.0.2/32 COPY"),
		"OTHER|RULE_1":             line("PRIORITY=5 IP_TYPE=ANY DROP"),
	}
	m.load(others)
	// The file's first two rules are above the pinned one, and only one number is free there.
	for _, above := range [][]string{{"SRC_IP=10.0.0.0/8 DROP"}, {"SRC_IP=10.0.0.0/9 FORWARD", "SRC_IP=10.0.0.0/8 DROP"}} {
		wanted := numbered("T", lines(above...))
		wanted["T|LOW"] = line("PRIORITY=7 IP_TYPE=ANY FORWARD")
		job := m.job(wanted)
		job.Leave = []string{"PIN*"}
		_, err := Apply(t.Context(), job, ApplyOptions{})
		maps.Copy(wanted, others)
		for key, rule := range others {
			if !reflect.DeepEqual(m.Chip[key], rule) {
				t.Errorf("%s has become %v", key, m.Chip[key])
			}
		}
		packet := sonictest.Packet{"SRC_IP": "10.0.0.2"}
		if got, want := sonictest.Winners(m.Chip, packet), sonictest.Winners(wanted, packet); err != nil || !slices.Equal(got, want) {
			t.Errorf("the pinned rule's packet meets %q, want %q: %v", got, want, err)
		}
		if len(above) == 1 && !slices.Equal(sonictest.Winners(m.Chip, sonictest.Packet{"SRC_IP": "10.0.0.1"}), []string{"PACKET_ACTION=DROP SRC_IP=10.0.0.1/32"}) {
			t.Errorf("the block rule is not alone on top: %v", m.Chip)
		}
	}
}

func TestControlPlaneChangesAtOnceAndSortsAsText(t *testing.T) {
	m := newMemory(t, 1, map[string]string{"SSH": "CTRLPLANE"})
	m.load(map[string]hash{"SSH|A": line("PRIORITY=9999 SRC_IP=10.0.0.0/8 ACCEPT"), "SSH|Z": line("PRIORITY=9 SRC_IP=0.0.0.0/0 DROP")})
	wanted := numbered("SSH", lines("SRC_IP=10.0.0.0/8 ACCEPT", "SRC_IP=11.0.0.0/8 ACCEPT", "SRC_IP=12.0.0.0/8 ACCEPT", "SRC_IP=0.0.0.0/0 DROP"))
	m.apply(m.job(wanted))
	byText := map[string]string{}
	for _, rule := range m.rules {
		byText[rule["PRIORITY"]] = sonictest.Content(rule)
	}
	var got []string
	for _, priority := range slices.Backward(slices.Sorted(maps.Keys(byText))) {
		got = append(got, byText[priority])
	}
	if m.apply(m.job(wanted)); !slices.Equal(got, contents(wanted)) || m.writes != 1 || m.rules["SSH|A"] == nil {
		t.Errorf("%d transactions left %v", m.writes, m.rules)
	}
}

func TestTablesThatShrinkMakeRoomFirst(t *testing.T) {
	m := newMemory(t, 1, map[string]string{"A": "L3", "B": "L3"})
	few, many := lines("IP_PROTOCOL=1 DROP"), lines("IP_PROTOCOL=1 DROP", "IP_PROTOCOL=2 DROP", "IP_PROTOCOL=3 DROP")
	m.load(numbered("A", few))
	m.load(numbered("B", many))
	m.Room = 4
	wanted := numbered("A", many)
	maps.Copy(wanted, numbered("B", few))
	if p := m.apply(m.job(wanted)); p.Counts != (Counts{Add: 2, Delete: 2, Keep: 2}) || len(m.Chip) != 4 {
		t.Errorf("%+v left %v", p.Counts, m.Chip)
	}
}

func TestUnusualPrioritiesAreKept(t *testing.T) {
	for _, rules := range []map[string]hash{
		{"T|A": line("PRIORITY=999999 IP_PROTOCOL=6 DROP"), "T|B": line("PRIORITY=70000 IP_TYPE=IP FORWARD"), "T|C": line("PRIORITY=0 IP_TYPE=ANY DROP")},
		{"T|A": line("PRIORITY=65526 IP_PROTOCOL=6 DROP"), "T|B": line("PRIORITY=65516 IP_TYPE=IP FORWARD")},
		{"T|A": line("PRIORITY=5 IP_PROTOCOL=6 DROP"), "T|TWIN": line("PRIORITY=5 IP_PROTOCOL=6 DROP"), "T|TIE": line("PRIORITY=5 IP_TYPE=ANY COPY")},
	} {
		m := newMemory(t, 1, oneTable)
		m.load(rules)
		job := m.job(rules)
		job.Switch, job.Saved = nil, acl.NewConfig(must.Get(m.Entries(t.Context())))
		if p := must.Get(Show(t.Context(), job)); len(p.Steps) > 0 {
			t.Errorf("%v: %v", rules, p.Steps)
		}
		fresh := newMemory(t, 1, oneTable) // whose chip ends at 16,000
		if fresh.apply(fresh.job(rules)); len(fresh.Chip) != len(rules) || len(fresh.apply(fresh.job(rules)).Steps) > 0 {
			t.Errorf("%v became %v", rules, fresh.Chip)
		}
	}
}
