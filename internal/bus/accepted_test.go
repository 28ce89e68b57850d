package bus

import (
	"strings"
	"testing"
)

func TestLastNameVersion1(t *testing.T) {
	if name, err := decodeLastName([]byte(`{"version":1,"name":"core"}`)); name != "core" || err != nil {
		t.Errorf("read as %q, %v", name, err)
	}
	if _, err := decodeLastName([]byte(`{"version":99}`)); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("a later version gives %v", err)
	}
}
