package serve

import (
	"archive/zip"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"tailor/internal/must"
	"tailor/internal/pipeline"
)

// The samples are a data directory and its switch's table, left by a crash of the release that wrote checkpoints
// of version 2. Twelve rules are in the checkpoint and four in messages after it. The table has four placeholders.
func TestASwitchThatTheLastReleaseRenumberedIsTakenOver(t *testing.T) {
	b := newBridge(t)
	sample, dir := must.Get(zip.OpenReader("testdata/renumbered-v2.zip")), t.TempDir()
	defer sample.Close()
	must.Do(os.CopyFS(dir, sample))
	held := strings.Split(strings.TrimSpace(string(must.Get(os.ReadFile("testdata/renumbered-v2.flows")))), "\n")
	b.ofctl(held...)
	var wanted []string
	for n := range 16 {
		wanted = append(wanted, fmt.Sprintf("cookie=%#x,priority=%d,ip,nw_dst=10.%d.0.0/%d actions=output:%d", n+1, 100+n*7%24*10, n%3, 16+n%5*2, 1+n%4))
	}

	settings := Settings{Renumber: new(true), Plan: pipeline.Settings{Profile: "ibm-g8264", Capacity: 64}}
	s := start(t, Config{Data: dir, Switches: map[string]Switch{"s1": {Address: b.address, Settings: settings}}})
	r := dial(t, s.URL())
	r.awaitConnected()
	if sent, warning := s.metric("tailor_recovery_mods_total"), r.status().Warning; sent != 0 || warning != "" {
		t.Errorf("the takeover has sent %v mods, and warns %q", sent, warning)
	}
	equal(t, slices.Sorted(slices.Values(r.table())), slices.Sorted(slices.Values(wanted))...)

	const deny = "priority=105,ip,nw_dst=10.0.0.0/8 actions=drop"
	r.apply("delete_strict priority=100,ip,nw_dst=10.0.0.0/16", deny)
	must.Do(r.Release(r.ctx, "s1"))
	b.holds(append(wanted[1:], deny)...)
}
