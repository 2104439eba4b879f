"""Every model at random, realistic parameters: is each result within its reported error?"""
