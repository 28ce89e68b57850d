package textfile

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

// BufferSize is the size of the buffer that a stream is best read through.
const BufferSize = 64 << 10

const gzipMagic = "\x1f\x8b"

// archives are recognised only to say how to unpack them.
var archives = []struct{ magic, name, command string }{
	{"PK\x03\x04", "zip", "unzip -p"},
	{"\xfd7zX", "xz", "xz -dc"},
	{"\x28\xb5\x2f\xfd", "zstd", "zstd -dc"},
	{"BZh9", "bzip2", "bzip2 -dc"},
}

// Decompress returns the content of r, which may be compressed with gzip.
func Decompress(r *bufio.Reader) (*bufio.Reader, error) {
	// Downloads get compressed twice. The bound stops a file that contains itself.
	for range 3 {
		head, err := r.Peek(4)
		if err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
		for _, a := range archives {
			if string(head) == a.magic {
				return nil, fmt.Errorf("only gzip compression is read, and this is %s; unpack it with %q", a.name, a.command)
			}
		}
		if !bytes.HasPrefix(head, []byte(gzipMagic)) {
			return r, nil
		}
		z, err := gzip.NewReader(r)
		if err != nil {
			return nil, damaged(err)
		}
		r = bufio.NewReaderSize(&gunzip{z: z}, BufferSize)
	}
	return nil, errors.New("the file is compressed more than twice; unpack it with gunzip")
}

// gunzip explains gzip's errors, and repeats them: a bufio.Reader reports an
// error only once, and that may be to a Peek.
type gunzip struct {
	z   *gzip.Reader
	err error
}

func (g *gunzip) Read(p []byte) (n int, err error) {
	if g.err == nil {
		n, g.err = g.z.Read(p)
		if g.err != nil && !errors.Is(g.err, io.EOF) {
			g.err = damaged(g.err)
		}
	}
	return n, g.err
}

// damaged does not wrap err, lest a caller take it for the end of the data.
func damaged(err error) error {
	return errors.New("the gzip data is damaged or cut short: " + err.Error())
}

// Decode returns the text in r as UTF-8 with no byte-order mark, and with CRLF
// and CR turned into LF.
func Decode(r *bufio.Reader) *bufio.Reader {
	head, _ := r.Peek(4) // a lasting error comes again with the first read
	var text io.Reader = r
	if enc := wideEncoding(string(head)); enc != nil {
		text = transform.NewReader(r, enc.NewDecoder())
	} else if bytes.HasPrefix(head, []byte(byteOrderMark)) {
		_, _ = r.Discard(len(byteOrderMark)) // cannot fail: they are buffered
	}
	return bufio.NewReaderSize(&newlines{r: text}, r.Size())
}

const byteOrderMark = "\uFEFF"

// wideEncoding tells UTF-16 and UTF-32 by the first four bytes, as YAML and
// JSON do: without a mark the first character is ASCII, so its zero bytes show
// the width and the order. It returns nil for anything else.
func wideEncoding(head string) encoding.Encoding {
	switch {
	case len(head) == 4 && (head == "\xff\xfe\x00\x00" || head[1:] == "\x00\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case len(head) == 4 && head[:2] == "\x00\x00":
		return utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case strings.HasPrefix(head, "\xff\xfe"), len(head) > 1 && head[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case strings.HasPrefix(head, "\xfe\xff"), len(head) > 1 && head[0] == 0:
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	return nil
}

// newlines turns CRLF and CR into LF. It never waits for the byte after a CR,
// so a line typed into a pipe arrives at once.
type newlines struct {
	r       io.Reader
	afterCR bool
}

func (l *newlines) Read(p []byte) (int, error) {
	n, err := l.r.Read(p)
	if !l.afterCR && bytes.IndexByte(p[:n], '\r') < 0 {
		return n, err
	}
	out := p[:0]
	for _, c := range p[:n] {
		switch {
		case c == '\r':
			out = append(out, '\n')
		case c != '\n' || !l.afterCR:
			out = append(out, c)
		}
		l.afterCR = c == '\r'
	}
	return len(out), err
}
