package config

import (
	"errors"
	"fmt"
	"reflect"
)

// CheckWhole refuses settings that look as if their file was read while it was being written.
func (s *Settings) CheckWhole(running *Settings) error {
	switch {
	case s.emptyFile != "" && running.emptyFile == "":
		return fmt.Errorf("%s is empty, as a file is while it is being written: if you mean it to hold no settings, write {} in it", s.emptyFile)
	case len(s.SignIns()) == 0 && len(running.SignIns()) > 0:
		return errors.New("no sign-in provider is left, as if the file were cut short: to remove the last one, restart")
	}
	return nil
}

// KeepFixed gives s the running server's value of each setting that takes a
// restart to change. It returns the names of those that differed.
func (s *Settings) KeepFixed(running *Settings) (names []string) {
	for f := range s.fields() {
		if old := running.field(f.name).value; f.has("restart") && !reflect.DeepEqual(f.value.Interface(), old.Interface()) {
			f.value.Set(old)
			names = append(names, key(f.name))
		}
	}
	return names
}
