ptf ~
~k                   ~ ~recharge            ~
