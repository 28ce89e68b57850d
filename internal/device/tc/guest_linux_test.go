package tc

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"tailor/internal/must"
	"tailor/internal/testing/testenv"
)

// The tests called TestKernel and the benchmarks need a kernel with flower, and
// devices of their own. TestGuest gives them both: it boots Debian's kernel in
// QEMU, without a network, and runs this same test binary there.

var guestFlags = flag.String("guest", "-test.run=^TestKernel", "the flags of the test binary in the guest")

// inGuest is set in the environment of the guest's test binary.
const inGuest = "TAILOR_TEST_GUEST"

// guestACL is where the guest finds a ClassBench ACL, if the host has one.
const guestACL = "/acl"

var guestModules = []string{"veth", "sch_ingress", "cls_flower", "act_gact", "act_mirred"}

const guestInit = `#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/sbin:/bin %s=1
mkdir -p /proc /sys /dev /tmp
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev
for module in /modules/*; do insmod $module; done
echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6
ip link set lo up
/sbin/tc.test -test.v %s
echo "guest exit status $?"
poweroff -f
`

func TestGuest(t *testing.T) {
	switch {
	case os.Getenv(inGuest) != "":
		t.Skip("this is the guest")
	case testenv.Race || testing.Short():
		t.Skip("the guest is too slow for -race and -short")
	case runtime.GOARCH != "amd64":
		t.Skip("the guest runs this machine's programs, and is an amd64")
	}
	qemu := testenv.Program(t, "qemu-system-x86_64")
	kernel, modules := findKernel(t)
	initramfs := buildInitramfs(t, modules)

	ctx, cancel := context.WithTimeout(t.Context(), 9*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, qemu, "-accel", "tcg", "-nic", "none", "-m", "1024", "-no-reboot",
		"-display", "none", "-monitor", "none", "-serial", "stdio", "-kernel", kernel, "-initrd", initramfs,
		"-append", "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests")
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	out, err := cmd.CombinedOutput()
	t.Logf("%s", bytes.ReplaceAll(out, []byte("\r"), nil))
	if err != nil || !bytes.Contains(out, []byte("guest exit status 0")) || bytes.Contains(out, []byte("no tests to run")) {
		t.Fatalf("the tests in the guest failed (QEMU: %v)", err)
	}
}

// needGuest skips a test that would change the network devices of a real machine.
func needGuest(tb testing.TB) {
	if os.Getenv(inGuest) == "" {
		tb.Skip("TestGuest runs this in a virtual machine")
	}
}

// findKernel looks where .ci/run unpacks a kernel, and then for an installed one.
func findKernel(t *testing.T) (kernel string, modules []string) {
	cache, _ := os.UserCacheDir()
	for _, root := range []string{filepath.Join(cache, "tailor-ci", "kernel"), "/"} {
		for _, kernel := range must.Get(filepath.Glob(filepath.Join(root, "boot", "vmlinuz-*"))) {
			release := strings.TrimPrefix(filepath.Base(kernel), "vmlinuz-")
			modules = nil
			for _, name := range guestModules {
				for _, lib := range []string{"lib", "usr/lib"} {
					found := must.Get(filepath.Glob(filepath.Join(root, lib, "modules", release, "kernel/*/*", name+".ko*")))
					if len(found) > 0 {
						modules = append(modules, found[0])
						break
					}
				}
			}
			if len(modules) == len(guestModules) && syscall.Access(kernel, 4) == nil {
				return kernel, modules
			}
		}
	}
	testenv.Missing(t, "Debian's linux-image-amd64, which .ci/run unpacks")
	return "", nil
}

func buildInitramfs(t *testing.T, modules []string) string {
	root := t.TempDir()
	put := func(path string, data []byte) {
		must.Do(os.MkdirAll(filepath.Dir(filepath.Join(root, path)), 0o755))
		must.Do(os.WriteFile(filepath.Join(root, path), data, 0o755))
	}
	putProgram := func(path, from string) {
		put(path, must.Get(os.ReadFile(from)))
		libraries, _ := exec.Command("ldd", from).Output() // it fails for a static program
		for _, library := range regexp.MustCompile(`/\S+`).FindAllString(string(libraries), -1) {
			put(library, must.Get(os.ReadFile(library)))
		}
	}
	busybox, tailor := testenv.Program(t, "busybox"), filepath.Join(t.TempDir(), "tailor")
	putProgram("/bin/busybox", busybox)
	putProgram("/sbin/tc", testenv.Program(t, "tc"))
	putProgram("/sbin/iproute", testenv.Program(t, "ip"))
	putProgram("/sbin/tc.test", must.Get(os.Executable()))
	if out, err := exec.Command("go", "build", "-o", tailor, "tailor/cmd/tailor").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	putProgram("/sbin/tailor", tailor)
	for _, module := range modules {
		put("/modules/"+filepath.Base(module), must.Get(os.ReadFile(module)))
	}
	t.Run("ClassBench", func(t *testing.T) {
		put(guestACL, must.Get(os.ReadFile(testenv.Data(t, "classbench", "acl1_10k"))))
	})
	put("/init", fmt.Appendf(nil, guestInit, inGuest, "'"+strings.Join(strings.Fields(*guestFlags), "' '")+"'"))

	archive := filepath.Join(t.TempDir(), "initramfs")
	pack := exec.Command(busybox, "sh", "-c", `"$0" find . | "$0" cpio -o -H newc >"$1"`, busybox, archive)
	pack.Dir = root
	if out, err := pack.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return archive
}

// run runs a program in the guest, and returns its output.
func run(tb testing.TB, stdin string, args ...string) string {
	tb.Helper()
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdin = strings.NewReader(stdin)
	out, err := cmd.CombinedOutput()
	if err != nil {
		tb.Fatalf("%s: %v\n%s", args, err, out)
	}
	return string(out)
}
