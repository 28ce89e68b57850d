package serve

import (
	"archive/zip"
	"os"
	"slices"
	"testing"

	"tailor/internal/device/model"
	"tailor/internal/must"
)

// The sample was left by a crash. Message 1 is in its checkpoint; message 2 has a
// result, in which a table of three slots refused an add; message 3 has none.
func TestDataDirectoryVersion1(t *testing.T) {
	sample, dir := must.Get(zip.OpenReader("testdata/data-v1.zip")), t.TempDir()
	defer sample.Close()
	must.Do(os.CopyFS(dir, sample))
	r := dial(t, start(t, Config{Data: dir, Switches: map[string]Switch{"s1": {Address: model.Address}}}).URL())
	if second, third := r.result(2), r.result(3); second.Applied != 1 || !second.Rejected(1) || !third.OK {
		t.Errorf("the results are %+v and %+v", second, third)
	}
	want := []string{"priority=3,udp actions=output:3", "priority=2,tcp actions=output:9", "priority=1,ip actions=drop"}
	if got := r.table(); !slices.Equal(got, want) {
		t.Errorf("the table is %q", got)
	}
}
