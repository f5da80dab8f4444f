# frozen_string_literal: true

require "tmpdir"

RSpec.describe "the table behind holdfast.h" do
  # Extensions that are already compiled rely on all of this. Add lines at the end, and change none.
  entries = <<~TABLE.lines.map { |line| line.split(" ", 3).map(&:strip) }
    0   version                uint32_t
    4   size                   uint32_t
    8   guard_new              holdfast_guard *(*)(void)
    16  guard_free             void (*)(holdfast_guard *)
    24  guard_as_consumer      void *(*)(holdfast_guard *, void *(*)(void *), void *)
    32  guard_as_gc            void *(*)(holdfast_guard *, void *(*)(void *), void *)
    40  queue_open             holdfast_queue *(*)(VALUE)
    48  queue_release          void (*)(holdfast_queue *)
    56  queue_close            void (*)(holdfast_queue *)
    64  queue_push             int (*)(holdfast_queue *, const void *, size_t, double)
    72  queue_push_string      int (*)(holdfast_queue *, const void *, size_t, int, double)
    80  queue_push_parcel      int (*)(holdfast_queue *, holdfast_parcel *, double)
    88  queue_pop              int (*)(holdfast_queue *, holdfast_parcel **, double)
    96  parcel_check           const char *(*)(const void *, size_t)
    104 parcel_read            const char *(*)(const holdfast_parcel *, const char **, size_t *)
    112 parcel_read_string     const char *(*)(const holdfast_parcel *, const char **, size_t *)
    120 parcel_from_value      holdfast_parcel *(*)(VALUE)
    128 parcel_into_value      VALUE (*)(holdfast_parcel *)
    136 parcel_free            void (*)(holdfast_parcel *)
    144 heap_new               holdfast_heap *(*)(void)
    152 heap_allocate          void *(*)(holdfast_heap *, size_t, size_t, void (*)(void *))
    160 heap_set_cascade_limit void (*)(holdfast_heap *, size_t)
    168 heap_get_cascade_limit size_t (*)(holdfast_heap *)
    176 heap_cleanup           void (*)(holdfast_heap *)
    184 heap_shutdown          void (*)(holdfast_heap *)
    192 object_retain          void (*)(void *)
    200 object_release         void (*)(void *)
    208 object_rc              size_t (*)(const void *)
    216 object_deallocate      void (*)(void *)
    224 handle_open            void *(*)(VALUE, int)
    232 handle_retain          void (*)(void *)
    240 handle_release         void (*)(void *)
    248 handle_to_value        VALUE (*)(void *)
    256 queue_length           size_t (*)(holdfast_queue *)
    264 queue_is_closed        int (*)(holdfast_queue *)
    272 queue_push_ranked      int (*)(holdfast_queue *, holdfast_parcel *, double, int, double)
    280 future_new             holdfast_future *(*)(void)
    288 future_fulfill         int (*)(holdfast_future *, holdfast_parcel *)
    296 future_reject          int (*)(holdfast_future *, const char *, size_t)
    304 future_cancel          int (*)(holdfast_future *)
    312 future_wait            int (*)(holdfast_future *, holdfast_parcel **, double)
    320 counter_get            int64_t (*)(void *)
    328 counter_exchange       int64_t (*)(void *, int64_t, int64_t)
    336 atom_get               holdfast_parcel *(*)(void *)
    344 atom_set               int (*)(void *, const holdfast_parcel *)
    352 parcel_new             holdfast_parcel *(*)(const void *, size_t, void *const *, size_t)
    360 parcel_read_partly     const char *(*)(const holdfast_parcel *, const char **, size_t *, size_t *)
    368 parcel_handle          void *(*)(const holdfast_parcel *, size_t, int *)
    376 waiter_new             holdfast_waiter *(*)(void *, int, void (*)(void *), void (*)(void *), void *)
    384 waiter_poll            int (*)(holdfast_waiter *, int (*)(void *), void *)
    392 waiter_free            void (*)(holdfast_waiter *)
  TABLE
  statuses = { OK: 0, TIMEOUT: 1, CLOSED: 2, BAD_PARCEL: 3, HAS_GVL: 4, TOO_LATE: 5, REJECTED: 6, CANCELLED: 7,
               NO_PRIORITY: 8 }

  let!(:dir) { Dir.mktmpdir("holdfast") }
  let(:header) { File.read("#{Holdfast.include_dir}/holdfast.h") }

  after { FileUtils.remove_entry(dir) }

  # An extension that prints the published table's version and size.
  def reporter(checks = "")
    File.write("#{dir}/reporter.c", <<~C)
      #include <holdfast.h>
      #{checks}
      void Init_reporter(void) {
          holdfast_load();
          printf("%u %u", holdfast_loaded_table->version, holdfast_loaded_table->size);
      }
    C
    ProbeBuild.compile_c("#{dir}/reporter", "-I#{dir}", "#{dir}/reporter.c")
  end

  def with_header(text)
    expect(text).not_to eq(header)
    File.write("#{dir}/holdfast.h", text)
    reporter
  end

  it "keeps each entry's offset and type, and each status's number" do
    size = Integer(entries.last.first) + 8
    checks = entries.flat_map do |offset, name, type|
      ["offsetof(holdfast_table, #{name}) == #{offset}",
       "__builtin_types_compatible_p(__typeof__(((holdfast_table *)0)->#{name}), #{type})"]
    end
    checks += ["sizeof(holdfast_table) == #{size}", *statuses.map { |name, number| "HOLDFAST_#{name} == #{number}" }]
    library = reporter(checks.map { |check| "_Static_assert(#{check}, #{check.dump});" }.join("\n"))
    expect(ruby!("-r", library, "-e", "")).to eq("2 #{size}")
  end

  it "has the same order in Rust" do
    source = File.read("#{ChildProcess::ROOT}/src/ruby/ffi/mod.rs")
    fields = source[/^#\[repr\(C\)\]\n.*struct Table \{$((?m:.*?))^\}/, 1]
    expect(fields.scan(/^    (?:pub\S* )?(\w+):/).flatten).to eq(entries.map { |_, name| name })
  end

  it "refuses a gem that has no table" do
    script = "module Holdfast; end; def Kernel.require(_) = false; require ARGV[0]"
    expect(run(RbConfig.ruby, "--disable-gems", "-e", script, reporter).output)
      .to include("has version 0; update the gem (LoadError)")
  end

  it "serves an extension that knows fewer entries" do
    library = with_header(header.gsub(/^.*\bwaiter_free\b.*\n/, ""))
    expect(ruby!("-r", library, "-e", "")).to start_with("2 ")
  end
end
