# frozen_string_literal: true

require "holdfast"
require "mkmf"

find_header("holdfast.h", Holdfast.include_dir) or abort "holdfast.h doesn't compile; see mkmf.log"
create_makefile("sieve/sieve")
