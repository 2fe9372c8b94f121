#pragma once

#include "gateway/analysis/levels.h"
