#!/bin/sh
# Build the release archives and their checksums into dist/.
# Usage: deploy/release.sh [VERSION]    (by default, from git describe)
# The same commit and Go version give the same bytes.
set -eu
cd "$(dirname "$0")/.."

version=${1:-$(git describe --tags --always --dirty 2>/dev/null || echo devel)}
case $version in
*[!A-Za-z0-9.+_-]* | -*)
	echo "usage: deploy/release.sh [VERSION], where a version is like v1.0.0" >&2
	exit 2
	;;
esac
epoch=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || echo 0)}
export CGO_ENABLED=0 LC_ALL=C
umask 022

stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
files=$stage/files
mkdir -p dist "$files/completions" "$files/licenses"
cp -R LICENSE README.md CONTRIBUTING.md docs deploy "$files"
rm "$files/deploy/release.sh"
cp cmd/tailor/internal/complete/tailor.* "$files/completions"

# The licences of all that is linked into the program.
GOOS=linux go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' ./cmd/tailor >"$stage/modules"
echo "go $(go env GOROOT)" >>"$stage/modules"
sort -u "$stage/modules" | while read -r module dir; do
	mkdir -p "$files/licenses/$module"
	find "$dir/" -maxdepth 1 -type f \( -iname 'LICEN[CS]E*' -o -iname 'COPYING*' -o -iname 'NOTICE*' \) \
		-exec cp {} "$files/licenses/$module" \;
done

for arch in amd64 arm64; do
	name=tailor-$version-linux-$arch
	cp -R "$files" "$stage/$name"
	GOOS=linux GOARCH=$arch go build -trimpath -buildvcs=false -ldflags "-s -w -X main.release=$version" -o "$stage/$name/tailor" ./cmd/tailor
	tar -C "$stage" --sort=name --owner=0 --group=0 --numeric-owner --mode=u+w,go=rX --mtime="@$epoch" -cf "$stage/$name.tar" "$name"
	gzip -n <"$stage/$name.tar" >"dist/$name.tar.gz"
	echo "dist/$name.tar.gz"
done
cd dist
sha256sum "tailor-$version"-linux-*.tar.gz >"tailor-$version.sha256"
