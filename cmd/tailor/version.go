package main

import (
	"cmp"
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/alecthomas/kong"
)

// release is set by deploy/release.sh. Other builds have the version that the
// go command derives from the repository.
var release string

type versionFlag bool

// BeforeReset runs before kong looks for a command, so none is needed.
func (versionFlag) BeforeReset(app *kong.Kong) error {
	version := release
	if info, ok := debug.ReadBuildInfo(); ok {
		version = cmp.Or(version, strings.Trim(info.Main.Version, "()"))
	}
	_, err := fmt.Fprintf(app.Stdout, "tailor %s (%s, %s/%s)\n", cmp.Or(version, "devel"), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	if err == nil {
		app.Exit(0)
	}
	return err
}
