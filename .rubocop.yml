AllCops:
  TargetRubyVersion: 3.1
  NewCops: enable
  SuggestExtensions: false
  Exclude:
    - "target/**/*"
    - "tmp/**/*"
    - "examples/*/{target,tmp}/**/*"
    - "vendor/**/*"

Layout/LineLength:
  Max: 120

Style/StringLiterals:
  EnforcedStyle: double_quotes

Style/StringLiteralsInInterpolation:
  EnforcedStyle: double_quotes

# A Ractor's block can't see outer variables, so it takes them as arguments under the same names.
Lint/ShadowingOuterLocalVariable:
  Enabled: false

# Thread::Queue's own signatures: pop(non_block = false).
Style/OptionalBooleanParameter:
  AllowedMethods: [pop, push, respond_to_missing?]

Metrics/AbcSize:
  Max: 30

Metrics/MethodLength:
  Max: 25

Metrics/BlockLength:
  Exclude:
    - "spec/**/*"
    - "examples/*/spec/**/*"
    - "*.gemspec"

# Ruby 3.3.0 refuses an anonymous block that is passed on from inside another block.
Naming/BlockForwarding:
  Enabled: false
