// Command pack builds the Node and Python packages that carry the binary: an
// npm tarball and a wheel for each platform. Run it in the repository's root:
//
//	go run ./clients/pack [-only linux_amd64] [-out dist]
//
// It needs only Go, and publishes nothing.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
)

// A platform has a name in each of the three worlds.
type platform struct{ goos, goarch, nodeOS, nodeCPU, wheelTag string }

// platforms are those of .goreleaser.yaml. The binary is static, so it suits any C library. Go 1.26 needs macOS 12.
var platforms = []platform{
	{"linux", "amd64", "linux", "x64", "manylinux_2_17_x86_64.musllinux_1_1_x86_64"},
	{"linux", "arm64", "linux", "arm64", "manylinux_2_17_aarch64.musllinux_1_1_aarch64"},
	{"darwin", "amd64", "darwin", "x64", "macosx_12_0_x86_64"},
	{"darwin", "arm64", "darwin", "arm64", "macosx_12_0_arm64"},
	{"windows", "amd64", "win32", "x64", "win_amd64"},
}

func (p platform) String() string { return p.goos + "_" + p.goarch }

// binaryPath is where a package has the binary.
func (p platform) binaryPath() string {
	if p.goos == "windows" {
		return "bin/coatcheck.exe"
	}
	return "bin/coatcheck"
}

// A file is one entry of a package.
type file struct {
	name string
	data []byte
	mode fs.FileMode
}

func main() {
	only := flag.String("only", "", "one platform, such as linux_amd64, or the word here")
	out := flag.String("out", "dist", "the folder for the packages")
	binary := flag.String("binary", "", "with -only, a binary to pack in place of building one")
	flag.Parse()
	if err := run(context.Background(), *only, *out, *binary); err != nil {
		fmt.Fprintln(os.Stderr, "pack:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, only, out, binaryFile string) error {
	if only == "here" {
		only = runtime.GOOS + "_" + runtime.GOARCH
	}
	wanted := slices.DeleteFunc(slices.Clone(platforms), func(p platform) bool { return only != "" && only != p.String() })
	switch _, err := os.Stat(nodeSource); {
	case err != nil:
		return errors.New("run this in the repository's root")
	case len(wanted) == 0:
		return fmt.Errorf("-only must be one of %v", platforms)
	case binaryFile != "" && only == "":
		return errors.New("-binary needs -only")
	}
	if err := os.MkdirAll(out, 0o750); err != nil {
		return err
	}
	for _, p := range wanted {
		binary, err := binaryFor(ctx, p, binaryFile)
		if err != nil {
			return err
		}
		for _, pack := range []func(platform, []byte) (file, error){npmTarball, wheel} {
			made, err := pack(p, binary)
			if err != nil {
				return err
			}
			path := filepath.Join(out, made.name)
			if err := os.WriteFile(path, made.data, made.mode); err != nil {
				return err
			}
			fmt.Println(path)
		}
	}
	return nil
}

// binaryFor reads path, or builds the binary if that is "".
func binaryFor(ctx context.Context, p platform, path string) ([]byte, error) {
	if path == "" {
		dir, err := os.MkdirTemp("", "coatcheck-pack-")
		if err != nil {
			return nil, err
		}
		defer os.RemoveAll(dir)
		path = filepath.Join(dir, "coatcheck")
		build := exec.CommandContext(ctx, "go", "build", "-trimpath", "-ldflags=-s -w", "-o", path, "./cmd/coatcheck") //nolint:gosec // the path is our own
		build.Env = append(os.Environ(), "CGO_ENABLED=0", "GOWORK=off", "GOOS="+p.goos, "GOARCH="+p.goarch)
		build.Stderr = os.Stderr
		if err := build.Run(); err != nil {
			return nil, fmt.Errorf("building for %s: %w", p, err)
		}
	}
	return os.ReadFile(path)
}

// sourceFiles returns the files in dir that match a pattern, or are under a folder that does. It leaves out what running them leaves behind.
func sourceFiles(dir string, patterns ...string) (files []file, err error) {
	source := os.DirFS(dir)
	add := func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case slices.Contains([]string{"node_modules", "__pycache__", "coatcheck-data"}, entry.Name()):
			return fs.SkipDir
		case entry.IsDir(), strings.HasPrefix(entry.Name(), "."), entry.Name() == "package-lock.json":
			return nil
		}
		data, err := fs.ReadFile(source, name)
		files = append(files, file{name, data, 0o644})
		return err
	}
	for _, pattern := range patterns {
		names, err := fs.Glob(source, pattern)
		if err != nil {
			return nil, err
		}
		for _, name := range names {
			if err := fs.WalkDir(source, name, add); err != nil {
				return nil, err
			}
		}
	}
	return files, nil
}
