package ofp

import (
	"bytes"
	"slices"
	"testing"
)

// tableDesc has an eviction property before its vacancy property.
func tableDesc(table, vacancy uint8) []byte {
	return []byte{0, 24, table, 0, 0, 0, 0, 12, 0, 2, 0, 8, 0, 0, 0, 7, 0, 3, 0, 8, 20, 80, vacancy, 0}
}

func tableMessages(v Version, first, second uint8) []Message {
	bare := []byte{0, 8, 5, 0, 0, 0, 0, 0}
	return []Message{
		MultipartReply(v, 1, multipartTableDesc, tableDesc(1, first), bare, tableDesc(9, second))[0],
		New(v, TypeTableStatus, 0, append([]byte{3, 0, 0, 0, 0, 0, 0, 0}, tableDesc(9, second)...)),
	}
}

func TestPatchVacancy(t *testing.T) {
	add := func(table, vacancy uint8) uint8 { return table + vacancy }
	for _, v := range []Version{V14, V15} {
		for i, m := range tableMessages(v, 10, 50) {
			if got, want := PatchVacancy(m, add), tableMessages(v, 11, 59)[i]; !bytes.Equal(got, want) {
				t.Errorf("got  %x\nwant %x", []byte(got), []byte(want))
			}
			if !bytes.Equal(m, tableMessages(v, 10, 50)[i]) {
				t.Errorf("%v itself was changed", m)
			}
		}
		other := MultipartReply(v, 1, MultipartTable, tableDesc(1, 10))[0]
		if got := PatchVacancy(other, add); !bytes.Equal(got, other) {
			t.Errorf("table statistics were changed to %x", []byte(got))
		}
	}
}

func FuzzTables(f *testing.F) {
	features := slices.Concat([]byte{0, 64}, make([]byte, 62))
	for _, m := range append(tableMessages(V14, 1, 2), MultipartReply(V13, 1, MultipartTableFeatures, features)[0], MultipartReply(V10, 1, MultipartTable, features)[0]) {
		f.Add([]byte(m))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, _, err := Cut(data)
		if err != nil {
			return
		}
		if sizes, _, _ := ParseTableSizes(m); len(sizes) > len(m)/64 {
			t.Errorf("%d tables in %d bytes", len(sizes), len(m))
		}
		if same := PatchVacancy(m, func(_, vacancy uint8) uint8 { return vacancy }); !bytes.Equal(same, m) {
			t.Errorf("a patch that changes nothing gave %x", []byte(same))
		}
	})
}
