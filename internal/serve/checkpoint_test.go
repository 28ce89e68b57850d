package serve

import (
	"bytes"
	"os"
	"strings"
	"testing"
)

func TestCheckpointVersion1(t *testing.T) {
	data := must(os.ReadFile("testdata/checkpoint-v1"))
	s := must(decodeCheckpoint(data))
	if l := newLedger(s); s.position != 42 || l.table.Len() != 2 || len(l.objects) != 1 || l.born[s.rules[1].Key()].Unix() != 1700000000 {
		t.Errorf("read as %+v", s)
	}
	for bad, want := range map[string]string{
		string(data[:len(data)-10]):                          "damaged",
		strings.Replace(string(data), " 1 ", " 2 ", 1):       "upgrade",
		strings.Replace(string(data), "tp_dst", "tp_dsx", 1): "line 3",
	} {
		if _, err := decodeCheckpoint([]byte(bad)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func FuzzCheckpoint(f *testing.F) {
	f.Add(must(os.ReadFile("testdata/checkpoint-v1")))
	f.Fuzz(func(t *testing.T, data []byte) {
		s, err := decodeCheckpoint(data)
		if err != nil {
			return
		}
		once := newLedger(s).snapshot(s.position).encode()
		if twice := must(decodeCheckpoint(once)).encode(); !bytes.Equal(once, twice) {
			t.Errorf("%s\nbecame\n%s", once, twice)
		}
	})
}
