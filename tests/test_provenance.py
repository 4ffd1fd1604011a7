from ctrecon.provenance import Provenance


def test_the_record_of_an_earlier_release_gives_its_facts():
    text = "ctrecon 0.1.0; method mcg; views 18; seed 0; prior sha256 ab; plain spread\nFew views"
    made = Provenance.of_record(text)
    assert (made.label, made.method["prior"]) == ("mcg 18 views", "sha256 ab")
    assert (made.map_kind, made.warnings) == ("plain spread", ("Few views",))
    assert Provenance.of_record(made.record) == made


def test_another_programs_text_says_nothing():
    assert Provenance.of_record("Resampled; method mcg; views 18") == Provenance()
