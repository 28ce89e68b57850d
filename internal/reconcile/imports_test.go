package reconcile

import (
	"go/build"
	"path/filepath"
	"strings"
	"testing"

	"tailor/internal/must"
)

func TestItKnowsNoWireFormatFileFormatOrBus(t *testing.T) {
	forbidden := []string{"tailor/internal/openflow", "tailor/internal/trace", "tailor/internal/bus", "tailor/internal/device", "tailor/internal/serve"}
	seen := map[string]bool{}
	var visit func(path string)
	visit = func(path string) {
		dir := filepath.Join("..", "..", strings.TrimPrefix(path, "tailor/"))
		for _, imported := range must.Get(build.ImportDir(dir, 0)).Imports {
			for _, prefix := range forbidden {
				if strings.HasPrefix(imported, prefix) {
					t.Errorf("%s imports %s", path, imported)
				}
			}
			if strings.HasPrefix(imported, "tailor/") && !seen[imported] {
				seen[imported] = true
				visit(imported)
			}
		}
	}
	visit("tailor/internal/reconcile")
	if !seen["tailor/flow"] {
		t.Error("the imports were not read")
	}
}
