package ofp

import "slices"

// This file reads what a switch says of the size of its tables.

// multipartTableDesc is OpenFlow 1.4's request for the settings of each table.
const multipartTableDesc MultipartKind = 14

// A TableSize is how many rules a switch claims that a table holds.
type TableSize struct {
	Table    uint8
	MaxRules uint32
}

// TableSizeRequest asks for table features, or in OpenFlow 1.0 for table statistics.
func TableSizeRequest(v Version, xid uint32) Message {
	return MultipartRequest(v, xid, tableSizeKind(v), nil)
}

func tableSizeKind(v Version) MultipartKind {
	if v == V10 {
		return MultipartTable
	}
	return MultipartTableFeatures
}

// ParseTableSizes decodes a page of the reply to a [TableSizeRequest], and says whether another follows.
func ParseTableSizes(m Message) (sizes []TableSize, more bool, err error) {
	page, err := ParseMultipart(m)
	if err != nil {
		return nil, false, err
	}
	if m.Type() != TypeMultipartReply || page.Kind != tableSizeKind(m.Version()) {
		return nil, false, malformed(BadMultipart, "%v does not give the sizes of tables", m)
	}
	const fixed = 64 // the length of table statistics, and of table features without their properties
	for rest := page.Body; len(rest) > 0; {
		length, tableAt, sizeAt := fixed, 0, 40
		if m.Version() != V10 && len(rest) >= fixed {
			length, tableAt, sizeAt = int(be.Uint16(rest)), 2, 60
		}
		if length < fixed || length > len(rest) {
			return nil, false, malformed(BadLength, "the entry of a table has %d bytes, where %d are left", length, len(rest))
		}
		sizes = append(sizes, TableSize{rest[tableAt], be.Uint32(rest[sizeAt:])})
		rest = rest[length:]
	}
	return sizes, page.More, nil
}

// PatchVacancy returns a reply with table descriptions, or a table-status message, in
// which correct has changed each table's vacancy, the percentage of it that is free.
// Any other message is returned as it is.
func PatchVacancy(m Message, correct func(table uint8, vacancy uint8) uint8) Message {
	const firstDesc = HeaderLen + 8 // in both messages
	if m.Version() < V14 || len(m) < firstDesc {
		return m
	}
	describes := m.Type() == TypeMultipartReply && MultipartKind(be.Uint16(m.Body())) == multipartTableDesc
	if !describes && m.Type() != TypeTableStatus {
		return m
	}
	m = slices.Clone(m)
	const fixed = 8 // length, table, padding and settings
	for rest := m[firstDesc:]; len(rest) >= fixed; {
		length := int(be.Uint16(rest))
		if length < fixed || length > len(rest) {
			break
		}
		if vacancy := vacancyIn(rest[fixed:length]); vacancy != nil {
			*vacancy = correct(rest[2], *vacancy)
		}
		rest = rest[length:]
	}
	return m
}

// vacancyIn returns the place of the present vacancy among a table's properties, or nil.
func vacancyIn(properties []byte) *uint8 {
	const vacancyType, vacancyAt, unit = 3, 6, 8 // every property is padded to whole units
	for len(properties) >= unit {
		if be.Uint16(properties) == vacancyType {
			return &properties[vacancyAt]
		}
		padded := max(unit, (int(be.Uint16(properties[2:]))+unit-1)/unit*unit)
		properties = properties[min(padded, len(properties)):]
	}
	return nil
}
